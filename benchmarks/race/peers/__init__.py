"""Triton and mosec, each with its best settings."""
