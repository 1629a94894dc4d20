"""Tools that measure a model before it is deployed, and choose its settings. The service imports none of them.

- `bench/` finds the fastest flags, for `gcc-ray bench`.
- `drill/` rehearses faults on a real service, for `gcc-ray drill`.
- `simulation/` drives the scheduler with simulated workers.
- `twins/` makes an 8-bit copy of a model, for `gcc-ray twin`.
- `trial.py`, `fitting.py` and `tuner.py` score the codes and choose one, for `gcc-ray tune`.
"""
