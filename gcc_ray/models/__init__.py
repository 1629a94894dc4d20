"""From a model's name to something that runs it. `source.py` is the way in, and `loading.py` picks a loader."""
