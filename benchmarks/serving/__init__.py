"""The running service: its tail, its throughput, and how it holds up."""
