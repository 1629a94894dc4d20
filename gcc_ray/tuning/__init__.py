"""Measuring codes on a model, and choosing a plan."""
