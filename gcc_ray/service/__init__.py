"""The Ray Serve application. `replica.py` joins a `cell/` to the protocols in `http/`; `launch.py` starts it."""

from gcc_ray.service.propagators import drop_missing_propagators

drop_missing_propagators()  # Before FastAPI is imported, here or in a process that this one starts.
