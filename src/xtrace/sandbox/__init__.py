"""Running a command where only what it declared can be seen, and root file systems to run it in."""
