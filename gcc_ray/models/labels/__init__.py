"""The names of a model's classes, and the files that hold them."""
