"""Builds a `Classifier` from each library's models and files. `by_name.py` picks the loader."""
