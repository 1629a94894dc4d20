"""Runs any function over an array of inputs, through the same coordinator that serves models."""

import atexit
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from math import inf
from threading import Lock
from time import sleep
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gcc_ray.codes.base import Array, Code, Decoded
from gcc_ray.errors import ConfigError, GCCRayError
from gcc_ray.models.runner.base import Runner
from gcc_ray.models.runner.interruption import Check

# Seconds after which a map gets a progress bar.
PROGRESS_AFTER = 1.0


@dataclass(frozen=True)
class _Function(Runner):
    """A user's function, with the interface of a model that a worker loads."""

    function: Callable[[Any], ArrayLike]
    sample: Array

    def load(self, gpu: bool, threads: int) -> "_Function":
        from threadpoolctl import threadpool_limits

        threadpool_limits(threads)
        return self

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        # Arrays arrive read-only, and the function may expect its own.
        return [np.asarray(self.function(np.array(shard)[()])) for shard in shards]


class CodedPool:
    """Workers that hold a function, for any number of maps.

    They start with the first map, and warm up on its first input. They run on the Ray that this process has joined,
    or on the cluster at `address`, or else on an embedded Ray.
    """

    def __init__(
        self,
        function: Callable[[Any], ArrayLike],
        code: Code,
        *,
        workers: int = 4,
        gpus_per_worker: float = 0,
        hedge_budget: float = 0.1,
        address: str | None = None,
    ) -> None:
        if workers < 1:
            raise ConfigError("workers must be at least 1")
        self._function, self._code, self._address = function, code, address
        self._demand, self._hedge_budget = (workers, gpus_per_worker), hedge_budget
        self._held, self._lock = ExitStack(), Lock()
        self._coordinator: Any = None

    def map(
        self,
        inputs: ArrayLike,
        deadline_ms: float | None = None,
        *,
        timeout_s: float = inf,
        progress: bool | None = None,
    ) -> Decoded:
        """Does what `coded_map` does, on this pool.

        A long map shows a bar on a terminal, unless `progress` says otherwise.
        """
        inputs = np.asarray(inputs)
        if inputs.ndim == 0 or len(inputs) == 0:
            raise ConfigError("there are no inputs: they go along the first axis")
        if inputs.dtype.kind not in "buifc" or not np.isfinite(inputs).all():
            raise ConfigError("the inputs must be finite numbers: one NaN would spoil its whole codeword")
        if not (deadline_ms or 0) >= 0:
            raise ConfigError("deadline_ms must be at least 0")
        # Inputs that the code cannot take fail here, and not in the coordinator.
        self._code.resized(1).encode(inputs[:1])
        with self._lock:
            self._coordinator = self._coordinator or self._start(inputs[0])
        deadline = None if deadline_ms is None else deadline_ms / 1000
        outcomes = self._follow(
            self._coordinator.run.remote(inputs, deadline, timeout_s), len(inputs), progress
        )
        for at, outcome in enumerate(outcomes):
            if isinstance(outcome, GCCRayError):
                raise type(outcome)(f"input {at}: {outcome}")
        exact = np.array([outcome.exact for outcome in outcomes])
        return Decoded(np.stack([outcome.output for outcome in outcomes]), exact, np.zeros_like(exact))

    def close(self) -> None:
        """Stops the workers. A later map would start others."""
        atexit.unregister(self.close)
        self._coordinator = None
        self._held.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start(self, sample: Array) -> Any:
        from gcc_ray.ray_runtime.startup import ray_runtime

        with ExitStack() as stack:
            stack.enter_context(ray_runtime(self._address))
            import ray

            from gcc_ray.cluster.standalone import OPTIONS, Standalone
            from gcc_ray.ray_runtime.nodes import live_nodes
            from gcc_ray.ray_runtime.resources import Demand
            from gcc_ray.scheduling import Policy
            from gcc_ray.worker.job import Job

            demand = Demand(*self._demand).settled(live_nodes())
            demand.check(live_nodes())
            job = Job(_Function(self._function, sample), self._code, demand, Policy(self._hedge_budget))
            actor: Any = ray.remote(Standalone)
            coordinator = actor.options(num_cpus=0, **OPTIONS).remote(job)
            stack.callback(ray.kill, coordinator)
            while not _result(coordinator.started.remote()):
                sleep(0.05)
            self._held = stack.pop_all()
        atexit.register(self.close)
        return coordinator

    def _follow(self, mapping: Any, total: int, shown: bool | None) -> Any:
        import ray

        from gcc_ray.display.terminal import progress

        try:
            if not ray.wait([mapping], timeout=0 if shown else PROGRESS_AFTER)[0]:
                with progress(shown) as bar:
                    task = bar.add_task("Mapping", total=total)
                    while not ray.wait([mapping], timeout=0.2)[0]:
                        bar.update(task, completed=_result(self._coordinator.answered.remote()))
                    bar.update(task, completed=total)
            return _result(mapping)
        except KeyboardInterrupt:
            ray.cancel(mapping, recursive=False)  # Or the next map would wait behind this one.
            raise


def _result(ref: Any) -> Any:
    import ray

    try:
        return ray.get(ref)
    except ray.exceptions.RayTaskError as error:
        raise error.cause from None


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
    progress: bool | None = None,
) -> Decoded:
    """Computes `function(x)` for each x along the first axis of `inputs`, on Ray, without waiting for stragglers.

    Each run of `code.k` inputs is a codeword, so put inputs that are alike next to each other. The deadline and the
    timeout count from when the workers have warmed up. A `CodedPool` keeps them.
    """
    with CodedPool(
        function,
        code,
        workers=workers,
        gpus_per_worker=gpus_per_worker,
        hedge_budget=hedge_budget,
        address=address,
    ) as pool:
        return pool.map(inputs, deadline_ms, timeout_s=timeout_s, progress=progress)
