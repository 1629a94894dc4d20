"""The Ray Serve application: `cell/` is its process, `http/` its protocols, and `launch.py` starts it."""
