"""Runs a loaded model on its device: its batches, its runtime, and the checks that let a call be dropped."""
