"""A cell is one process that takes a request all the way: it listens, decodes, and coordinates workers."""
