"""Fingerprints, the two-phase lookup and replay."""
