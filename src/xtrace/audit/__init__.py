"""Hermeticity: the rules, the checks that apply them to a run, and the reports."""
