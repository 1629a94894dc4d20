"""The scheduler that serves, driven by a simulator."""
