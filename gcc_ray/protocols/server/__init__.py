"""A cell's HTTP server, from the shared socket to ASGI."""
