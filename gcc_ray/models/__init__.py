"""Turns a model's name into something that runs it. `source.py` is the way in."""
