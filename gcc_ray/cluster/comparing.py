"""Compares the audit's samples in a thread if their judge may be slow, as a model's own `compare` may."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from gcc_ray.codes.base import Array
from gcc_ray.display.logs import LogEvent
from gcc_ray.errors import ModelError
from gcc_ray.outputs.answer import Judge

# The most samples that wait for the thread. Any more are dropped, whatever their agreement would have been.
MOST_WAITING = 32


class Comparer:
    """Runs comparisons, and gives each one's agreement to its callback on the event loop."""

    def __init__(self, log: Callable[[LogEvent], None], on_fault: Callable[[Exception], None]) -> None:
        self._log, self._on_fault = log, on_fault
        self._waiting, self._warned = 0, False
        self._thread = ThreadPoolExecutor(1, "compare")

    def __call__(self, judge: Judge, recovered: Array, exact: Array, then: Callable[[float], None]) -> None:
        if judge.quick:
            then(judge.agreement(recovered, exact))
        elif self._waiting < MOST_WAITING:
            self._waiting += 1
            agreement = asyncio.wrap_future(self._thread.submit(judge.agreement, recovered, exact))
            agreement.add_done_callback(partial(self._compared, then))

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _compared(self, then: Callable[[float], None], agreement: "asyncio.Future[float]") -> None:
        self._waiting -= 1
        try:
            if not agreement.cancelled():
                then(self._result(agreement))
        except Exception as error:
            self._on_fault(error)

    def _result(self, agreement: "asyncio.Future[float]") -> float:
        """A read that the model's own comparison cannot judge counts as wrong, and so is not used."""
        try:
            return agreement.result()
        except ModelError as error:
            if not self._warned:
                self._warned = True
                self._log(
                    LogEvent("warning", "compare_failed", f"a cheap read counts as wrong, since {error}")
                )
            return 0
