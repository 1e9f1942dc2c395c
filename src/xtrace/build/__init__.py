"""Whole builds: each program that a build starts is a step with a cache entry of its own."""
