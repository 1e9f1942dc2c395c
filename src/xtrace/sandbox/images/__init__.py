"""Root file systems for the sandbox."""
