"""The two ways in which calls reach a worker: through Ray, or over a direct channel within a node."""
