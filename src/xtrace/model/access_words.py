"""Everyday words for the kinds of access whose own names would puzzle a reader. JSON and --kind keep those names."""

PLAIN_WORDS = {"probe": "checked", "symlink": "followed", "miss": "absent", "enumerate": "listed"}
