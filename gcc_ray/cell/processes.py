"""Processes for work that would hold the cell's interpreter lock, or could crash it.

A thread is no help there: a call such as `json.loads` keeps the lock until it returns.
"""

import os
import signal
import traceback
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from importlib import import_module
from multiprocessing.context import SpawnContext
from typing import Any, TypeVar

import pebble

from gcc_ray.errors import GCCRayError, UnavailableError

Result = TypeVar("Result")
# Behind the cell, which keeps the deadlines, and ahead of the workers.
NICENESS = 1
# Imported ahead, so that the first large request does not wait for them.
MODULES = "gcc_ray.images.decoder", "gcc_ray.protocols.http.routes.tensors"


class ProcessPool:
    """Runs functions in other processes. It keeps one ready, and starts another whenever all are in use.

    Each process is a Pebble pool of its own. One large pool would start all its processes at once, and they would
    share a pipe and its lock, which a process that is killed for its memory can leave held.
    """

    def __init__(self, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self._idle = [_start()]

    def call(self, function: Callable[..., Result], *args: object) -> Result:
        """Runs a function in another process. It blocks, so it is for a thread, and its callers limit how many.

        Raises the function's own `GCCRayError`, `TimeoutError` if the process had to be killed, or
        `ChildProcessError` if it crashed.
        """
        process, sound = self._take(), False
        try:
            future = process.schedule(function, args)
            process.schedule(int)  # Pebble holds on to its last call, whose arguments may be a whole body.
            error = future.exception(self.timeout_s)
            sound = error is None or isinstance(error, GCCRayError)
        finally:
            if sound:
                self._idle.append(process)
            else:
                _stop(process)
        if isinstance(error, GCCRayError):
            raise type(error)(str(error))  # A copy, or this frame and the error would hold each other.
        if error:
            traceback.print_exception(error)
            raise ChildProcessError
        return future.result()

    def close(self) -> None:
        while self._idle:
            _stop(self._idle.pop())

    def _take(self) -> pebble.ProcessPool:
        with suppress(IndexError):
            while not (process := self._idle.pop()).active:  # It was killed while it was idle.
                _stop(process)
            return process
        return _start()


class _NoLock:
    def acquire(self, block: bool = True, timeout: float | None = None) -> bool:
        return True

    def release(self) -> None:
        pass


class _OneProcessContext(SpawnContext):
    """Spawns a process, since a cell has threads and must not fork.

    A pool of one process needs no lock on its pipe. A real one would stay in /dev/shm whenever Ray kills the cell.
    """

    def RLock(self) -> Any:
        return _NoLock()


def _start() -> pebble.ProcessPool:
    """Starts a process, which ends when the cell does."""
    process = pebble.ProcessPool(1, initializer=_prepare, context=_OneProcessContext())
    try:
        process.schedule(int)  # A pool starts at its first call.
    except (OSError, BrokenProcessPool):
        raise UnavailableError("the server cannot start a process; try again shortly") from None
    return process


def _stop(process: pebble.ProcessPool) -> None:
    process.stop()
    process.join()


def _prepare() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # Pebble's own handler cannot run while a decoder hangs.
    os.nice(NICENESS)
    for module in MODULES:
        import_module(module)
