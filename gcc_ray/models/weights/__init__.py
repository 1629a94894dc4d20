"""Reads a checkpoint, and fits its tensors to an architecture."""
