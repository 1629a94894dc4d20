"""Models with their preprocessing and labels. `card` and `source` can be imported without torch."""
