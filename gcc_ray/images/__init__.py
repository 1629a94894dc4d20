"""Turns a file's bytes into a model's pixels."""
