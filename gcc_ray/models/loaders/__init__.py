"""Builds a `Classifier` from each library's models and configuration files."""
