"""Finds out by running a model what its files do not say."""
