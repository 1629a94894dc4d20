"""The Ray Serve application. `replica.py` joins cells to the protocols, and `launch.py` starts it."""

from gcc_ray.service.propagators import drop_missing_propagators

drop_missing_propagators()  # Before FastAPI is imported, here or in a process that this one starts.
