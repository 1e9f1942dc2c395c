"""Settings from flags, variables and files, all described by one table."""
