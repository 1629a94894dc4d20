"""Makes an 8-bit twin of a model, for CPU workers: `exporting`, then `recipes`, then `making` chooses."""
