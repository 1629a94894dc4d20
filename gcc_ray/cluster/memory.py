"""Processes keep their freed buffers for the next request, and give them back when none comes."""

import asyncio
import ctypes


class Trimmer:
    def __init__(self, idle_seconds: float = 5) -> None:
        self._idle_seconds = idle_seconds
        self._timer: asyncio.TimerHandle | None = None

    def postpone(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(self._idle_seconds, _trim)


def _trim() -> None:
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # Only glibc has it.
        malloc_trim(0)
