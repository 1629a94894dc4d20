"""Records which coordinator commands a worker.

A worker outlives its coordinator, so that the model need not be loaded again.
"""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from threading import Lock, Thread
from time import sleep

from gcc_ray.errors import UnavailableError

# Seconds that a worker waits for another coordinator before it exits: once released, and once its own is silent.
RELEASED, ABANDONED = 15, 300


class Lease:
    def __init__(self, holder: str) -> None:
        self._holder: str | None = holder
        self._lock = Lock()
        self._calls = 0
        self._seconds_left = ABANDONED
        Thread(target=self._count_down, daemon=True).start()

    def claim(self, holder: str, living: Collection[str]) -> bool:
        """Gives the worker to a coordinator, unless it has another holder that the claimant knows to be `living`."""
        with self._lock:
            if self._holder != holder and self._holder in living:
                return False
            self._holder, self._seconds_left = holder, ABANDONED
            return True

    def release(self, holder: str, for_good: bool) -> bool:
        """Ends a holder's lease, and gives whether it had one. A worker that is to be killed is offered to nobody."""
        with self._lock:
            if self._holder != holder:
                return False
            self._holder, self._seconds_left = holder if for_good else None, RELEASED
            return True

    @contextmanager
    def serving(self, holder: str) -> Iterator[None]:
        with self._lock:
            if self._holder != holder:
                raise UnavailableError("another coordinator has taken it over")
            self._calls += 1
            self._seconds_left = ABANDONED
        try:
            yield
        finally:
            with self._lock:
                self._calls -= 1

    def _count_down(self) -> None:
        """Ends the process if no coordinator holds it for too long.

        It counts its own sleeps, so that time in which the whole node was frozen does not count.
        """
        while self._seconds_left > 0:
            sleep(1)
            with self._lock:
                self._seconds_left -= not (self._calls and self._holder)
        os._exit(0)
