"""Processes keep their freed buffers for the next request, and give them back when none comes."""

import asyncio
import ctypes
from time import monotonic


class Trimmer:
    def __init__(self, idle_seconds: float = 5) -> None:
        self._idle_seconds = idle_seconds
        self._due: float | None = None

    def postpone(self) -> None:
        """It is called for each request, so it leaves the timer as it is."""
        if self._due is None:
            asyncio.get_running_loop().call_later(self._idle_seconds, self._wake)
        self._due = monotonic() + self._idle_seconds

    def _wake(self) -> None:
        if self._due and (left := self._due - monotonic()) > 0:
            asyncio.get_running_loop().call_later(left, self._wake)
        else:
            self._due = None
            trim()


def trim() -> None:
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # Only glibc has it.
        malloc_trim(0)
