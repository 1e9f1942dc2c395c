"""Digests, rooted paths, actions and pathsets: plain data, no I/O."""
