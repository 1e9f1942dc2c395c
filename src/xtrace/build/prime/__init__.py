"""Priming: the last build's steps are run early against today's sources, so that the real ones hit."""
