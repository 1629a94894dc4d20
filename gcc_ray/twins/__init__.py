"""Serves a twin, which is a cheaper copy of the model: loads it, checks it, and watches its agreement."""
