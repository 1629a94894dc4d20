"""From a file's bytes to a model's pixels."""
