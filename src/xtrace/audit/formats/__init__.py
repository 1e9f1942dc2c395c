"""The forms of a report, one to a file."""
