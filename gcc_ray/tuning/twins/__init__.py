"""Makes a twin of a model, and says whether it is worth serving."""
