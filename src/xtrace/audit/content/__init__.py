"""Searching what a command wrote and read, inside archives too."""
