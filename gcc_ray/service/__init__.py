"""The Ray Serve application. `replica.py` joins a `cell/` to the protocols in `http/`; `launch.py` starts it."""
