"""Drives the service's own scheduler with simulated workers, for `gcc-ray bench` and for the benchmarks."""
