"""Running a command again in scratch copies, to find what its outputs depend on."""
