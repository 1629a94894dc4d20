"""The one thread that runs the model, and the calls that wait for it."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from threading import Lock
from time import perf_counter
from typing import Any, TypeVar

from gcc_ray.models.runner.interruption import Check, Dropped

Result = TypeVar("Result")
# Seconds between a waiting call's looks for its cancellation. Each look wakes a thread.
POLL = 0.005


class ModelThread:
    """Runs calls one at a time, in the order in which the transport's threads bring them.

    Those threads unpack the next call and send the last one's answer while the model runs. They do not take
    turns at the model, since cuDNN's plans, CUDA graphs and OpenMP's threads each belong to one thread.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "model")
        self._arrival = Lock()
        self._calls: list[Future[Any]] = []

    def run(
        self,
        work: Callable[[Check], Result],
        is_dropped: Callable[[], bool],
        prepare: Callable[[], None] | None = None,
    ) -> tuple[Result, float, float]:
        """Runs some work in its turn.

        Gives the result, when it began and the seconds that it took, or raises `Dropped`. If the call has to wait,
        `prepare` runs first, in this thread.
        """
        with self._arrival:
            self._calls = [call for call in self._calls if not call.done()]
            queued = bool(self._calls)
            if queued and prepare:
                prepare()
            self._calls.append(call := self._thread.submit(_timed, work, is_dropped))
        while queued and not (call.running() or wait([call], POLL).done):
            if is_dropped() and call.cancel():
                raise Dropped
        return call.result()


def _timed(work: Callable[[Check], Result], is_dropped: Callable[[], bool]) -> tuple[Result, float, float]:
    def check() -> None:
        if is_dropped():
            raise Dropped

    start = perf_counter()
    check()
    return work(check), start, perf_counter() - start
