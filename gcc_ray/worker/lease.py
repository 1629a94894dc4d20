"""Records which coordinator commands a worker.

A worker outlives its coordinator, so that the model need not be loaded again.
"""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from threading import Lock, Thread
from time import sleep

from gcc_ray.errors import UnavailableError

# Seconds that a worker which is released for good waits to be killed, before it exits and frees its resources.
RELEASED = 15
# Seconds that one waits for another coordinator, which may have yet to start on a busy node.
PASSED_ON = 60
# Seconds that it waits when its coordinator is silent. That is long, since loading a model can take minutes.
ABANDONED = 300


class Lease:
    """A coordinator's right to command this worker. The process exits when nobody has had it for too long."""

    def __init__(self, holder: str) -> None:
        self._holder: str | None = holder
        self._lock = Lock()
        self._calls = 0
        self._seconds_left = ABANDONED
        Thread(target=self._count_down, daemon=True).start()

    def claim(self, holder: str, living: Collection[str]) -> bool:
        """Gives the worker to a coordinator, unless it has another holder that the claimant knows to be living."""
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
            if not for_good:
                self._holder = None
            self._seconds_left = RELEASED if for_good else PASSED_ON
            return True

    @contextmanager
    def serving(self, holder: str) -> Iterator[None]:
        """Renews the lease for the length of a call. Raises if the caller is not the holder."""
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
                if not (self._calls and self._holder):
                    self._seconds_left -= 1
        os._exit(0)
