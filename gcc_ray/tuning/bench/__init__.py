"""Finds the fastest flags for a model on this machine, and the workers that a rate needs. It needs no Ray."""
