"""Any function over an array of inputs, through the same coordinator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from time import sleep
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gcc_ray.codes.base import Array, Code, Decoded
from gcc_ray.errors import ConfigError, GCCRayError
from gcc_ray.interruption import Check


@dataclass(frozen=True)
class _Function:
    function: Callable[[Any], ArrayLike]
    sample: Array
    device: str = "cpu"
    card: None = None

    def load(self, gpu: bool, threads: int) -> "_Function":
        from threadpoolctl import threadpool_limits

        threadpool_limits(threads)
        return self

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        # Arrays arrive read-only, and the function may expect its own.
        return [np.asarray(self.function(np.array(shard)[()])) for shard in shards]


def coded_map(
    function: Callable[[Any], ArrayLike],
    inputs: ArrayLike,
    code: Code,
    deadline_ms: float | None = None,
    *,
    workers: int = 4,
    gpus_per_worker: float = 0,
    hedge_budget: float = 0.1,
    timeout_s: float = inf,
    address: str | None = None,
) -> Decoded:
    """`function(x)` for each x along the first axis of `inputs`, on Ray, without waiting for stragglers.

    Each run of `code.k` inputs is a codeword, so put inputs that are alike next to each other. The
    deadline and the timeout count from when the workers have warmed up, on the first input. Ray is the one
    that is running already, the cluster at `address`, or else an embedded one.
    """
    from gcc_ray.cluster.runtime import ray_runtime

    inputs = np.asarray(inputs)
    if inputs.ndim == 0 or len(inputs) == 0:
        raise ConfigError("there are no inputs: they go along the first axis")
    if inputs.dtype.kind not in "buifc" or not np.isfinite(inputs).all():
        raise ConfigError("the inputs must be finite numbers: one NaN would spoil its whole codeword")
    if workers < 1 or not (deadline_ms or 0) >= 0:
        raise ConfigError("workers must be at least 1, and deadline_ms at least 0")
    code.resized(1).encode(inputs[:1])  # Inputs that the code cannot take fail here, not in the coordinator.

    with ray_runtime(address):
        import ray

        from gcc_ray.cluster.alone import OPTIONS, Alone
        from gcc_ray.cluster.job import Job
        from gcc_ray.cluster.resources import Demand, live_nodes
        from gcc_ray.scheduling import Policy

        demand = Demand(workers, gpus_per_worker).settled(live_nodes())
        demand.check(live_nodes())
        job = Job(_Function(function, inputs[0]), code, demand, Policy(hedge_budget))
        actor: Any = ray.remote(Alone)
        coordinator = actor.options(num_cpus=0, **OPTIONS).remote(job)
        try:
            while not ray.get(coordinator.started.remote()):
                sleep(0.05)
            deadline = None if deadline_ms is None else deadline_ms / 1000
            outcomes = ray.get(coordinator.run.remote(inputs, deadline, timeout_s))
        except ray.exceptions.RayTaskError as error:
            raise error.cause from None
        finally:
            ray.kill(coordinator)
    for at, outcome in enumerate(outcomes):
        if isinstance(outcome, GCCRayError):
            raise type(outcome)(f"input {at}: {outcome}")
    exact = np.array([outcome.exact for outcome in outcomes])
    return Decoded(np.stack([outcome.output for outcome in outcomes]), exact, np.zeros_like(exact))
