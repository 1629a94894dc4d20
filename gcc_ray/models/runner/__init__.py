"""Runs a loaded model on its device: its inputs, its output, and the checks that let a call be dropped."""
