"""One file for each protocol, and those for monitoring."""
