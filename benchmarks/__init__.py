"""Measurements. Each module is one seeded command: `python -m benchmarks.NAME --help`."""
