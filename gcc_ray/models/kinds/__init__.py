"""Finds out what a loaded network gives, and makes its runner with the readout and the card for that."""
