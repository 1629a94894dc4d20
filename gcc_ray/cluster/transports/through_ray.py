"""Calls a worker through Ray, and collects its reports with `ray.wait`."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import ray
from ray.exceptions import RayActorError, RayError, RayTaskError, TaskCancelledError

from gcc_ray.cluster.transports.base import PROCESS_DIED, Failure, OnFailure, OnReport
from gcc_ray.errors import one_line
from gcc_ray.scheduling import Call, Report
from gcc_ray.worker.channel import SLOTS
from gcc_ray.worker.work import Work

# Seconds after which a wait looks whether its worker has been given up. A frozen one's call never ends.
WAIT_TIMEOUT = 1


class RayTransport:
    name: ClassVar[str] = "ray"

    def __init__(self, actor: Any, holder: str, on_report: OnReport, on_failure: OnFailure) -> None:
        self._actor, self._holder = actor, holder
        self._on_report, self._on_failure = on_report, on_failure
        self._loop = asyncio.get_running_loop()
        self._collectors = ThreadPoolExecutor(SLOTS, "collect")
        self._refs: dict[Call, Any] = {}

    def send(self, call: Call, work: Work) -> None:
        ref = self._refs[call] = self._actor.run.remote(self._holder, work)
        self._collectors.submit(self._collect, call, ref)

    def drop(self, call: Call) -> None:
        if call in self._refs:
            ray.cancel(self._refs[call], recursive=False)

    def close(self) -> None:
        self._refs.clear()
        self._collectors.shutdown(wait=False)

    def _collect(self, call: Call, ref: Any) -> None:
        """Waits for a call to end, in a thread, since `ray.wait` blocks."""
        while call in self._refs:
            ready, _ = ray.wait([ref], timeout=WAIT_TIMEOUT)
            if ready:
                self._loop.call_soon_threadsafe(self._end, call, _result(ref))
                return

    def _end(self, call: Call, result: Report | Failure) -> None:
        if self._refs.pop(call, None) is None:
            return
        if isinstance(result, Failure):
            self._on_failure(result)
        else:
            self._on_report(call, result)


def failure_of(error: RayError) -> Failure:
    if isinstance(error, RayTaskError):
        return Failure(one_line(error.cause))
    if isinstance(error, RayActorError):
        return Failure(PROCESS_DIED, died=True, preempted=error.preempted)
    return Failure(one_line(error))


def _result(ref: Any) -> Report | Failure:
    """The result of a call that `ray.wait` counts as ready, which it does with a failed one too."""
    try:
        report: Report = ray.get(ref)
    except TaskCancelledError:
        return Report(dropped=True)
    except RayError as error:
        return failure_of(error)
    return report
