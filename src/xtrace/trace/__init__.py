"""Runs the native tracer and decodes what it saw."""
