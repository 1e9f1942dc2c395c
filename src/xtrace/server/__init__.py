"""The resident process that decides for the native launcher."""
