"""Ray Serve and FastAPI: routes, protocols, access and metrics."""
