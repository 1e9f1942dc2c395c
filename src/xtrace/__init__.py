"""Trace the files that any Linux command touches, and cache, audit or export it from that."""
