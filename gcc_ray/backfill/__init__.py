"""Runs a service over many files: finding them, keeping the progress, and writing the results."""
