"""Turns events into a pathset and outputs."""
