"""The recent runs of each workspace."""
