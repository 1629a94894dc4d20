"""The actor that holds one replica of the model."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter

import ray
from ray import _raylet
from ray.util.placement_group import PlacementGroup

from gcc_ray.models.runner.interruption import Check, Dropped
from gcc_ray.ray_runtime.cpu import give_way
from gcc_ray.ray_runtime.memory import used_and_free
from gcc_ray.ray_runtime.placement import Placement, reserve, take_placement
from gcc_ray.ray_runtime.snapshots import fetch
from gcc_ray.scheduling import Report
from gcc_ray.worker.channel import serve_channel
from gcc_ray.worker.job import Job
from gcc_ray.worker.lease import Lease
from gcc_ray.worker.loaded_model import LoadedModel, Prepared, WorkerInfo
from gcc_ray.worker.model_thread import ModelThread
from gcc_ray.worker.profiling import Host
from gcc_ray.worker.work import Work


@dataclass(frozen=True)
class Inspection:
    """What a reload needs to know of a running worker.

    - `memory`: the bytes that it uses, on its GPU or else on its node.
    - `free`: the bytes that are free there.
    """

    memory: int
    free: int


class WorkerActor:
    """Holds a model and runs calls on it.

    Every call names the coordinator that makes it, and only the one that holds the worker is obeyed. It takes two
    calls at once: one runs, and the next waits. The methods of the other group answer meanwhile.
    """

    def __init__(self, holder: str, planned: Placement | None) -> None:
        self._lease, self._placement = Lease(holder), take_placement(planned)
        self._reservation: PlacementGroup | None = None
        self._model: LoadedModel | None = None
        self._thread = ModelThread()

    @ray.method(concurrency_group="aside")
    def placement(self) -> Placement:
        return self._placement

    @ray.method(concurrency_group="aside")
    def claim(self, holder: str, living: Collection[str]) -> Placement | None:
        return self._placement if self._lease.claim(holder, living) else None

    @ray.method(concurrency_group="aside")
    def release(self, holder: str, for_good: bool) -> bool:
        return self._lease.release(holder, for_good)

    @ray.method(concurrency_group="aside")
    def reserve(self) -> PlacementGroup | None:
        self._reservation = self._reservation or reserve(self._placement)
        return self._reservation

    @ray.method(concurrency_group="aside")
    def inspect(self) -> Inspection | None:
        """Looks at its memory, once it has loaded the model."""
        if not self._model:
            return None
        on_gpu = self._model.info.device.startswith("cuda")
        return Inspection(*used_and_free(on_gpu))

    def load(self, holder: str, job: Job, threads: int, gently: bool = False) -> WorkerInfo:
        """Loads the model once, however many coordinators ask. With `gently`, loading gives way to busy processes."""

        def describe(_: Check) -> WorkerInfo:
            self._model = self._model or self._load(job, threads, gently)
            return self._model.describe()

        with self._lease.serving(holder):
            return self._thread.run(describe, _ray_cancellation())[0]

    def open_channel(self, holder: str, address: str) -> None:
        """Starts to take calls from the coordinator that listens at `address`. Raises `OSError` if it cannot."""
        with self._lease.serving(holder):
            serve_channel(address, partial(self._run, holder))

    def run(self, holder: str, work: Work) -> Report:
        """Runs a call that Ray has carried."""
        return self._run(holder, work, _ray_cancellation())

    def _load(self, job: Job, threads: int, gently: bool) -> LoadedModel:
        if job.snapshot and job.snapshot.files:
            job = job.within(fetch(job.snapshot))
        model = LoadedModel(job, self._host(threads), gently)
        if job.shadow:  # Only now, or it might never load on a busy machine.
            give_way()
        return model

    def _host(self, threads: int) -> Host:
        """Where it runs. Its GPUs are its placement's, since Ray hides no others from an actor that has none."""
        node, gpus = self._placement.node, self._placement.gpus
        declared = next(entry["Resources"].get("CPU", 1) for entry in ray.nodes() if entry["NodeID"] == node)
        cores = min(declared, len(os.sched_getaffinity(0)))
        return Host(node, cores, gpus, threads, lambda on_gpu: used_and_free(on_gpu)[1])

    def _run(self, holder: str, work: Work, is_dropped: Callable[[], bool]) -> Report:
        """Runs a call in the model's thread. Even a ping goes there, so a worker that hangs does not answer one."""
        arrived = perf_counter()
        prepared: Prepared | None = None

        def prepare() -> None:
            nonlocal prepared
            if self._model:
                prepared = self._model.prepare(work)

        def run(check: Check) -> Report:
            if not (work.shards or work.probe):
                return Report()
            assert self._model
            return self._model.run(work, prepared or self._model.prepare(work), check)

        with self._lease.serving(holder):
            try:
                report, began, seconds = self._thread.run(run, is_dropped, prepare)
            except Dropped:
                return Report(dropped=True)
        return replace(report, seconds=seconds, waited=began - arrived)


def _ray_cancellation() -> Callable[[], bool]:
    """Gives a function that says, in any thread, whether this thread's Ray call has been cancelled.

    `ray.cancel` does not stop a call that is running, and only sets a flag.
    """
    context = ray.get_runtime_context()
    task = context.worker.core_worker.get_current_task_id()

    def is_cancelled() -> bool:
        _raylet.async_task_id.set(task)  # type: ignore[attr-defined]
        return bool(context.is_canceled())

    return is_cancelled
