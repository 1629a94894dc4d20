"""Processes for work that would hold the cell's interpreter lock, or could crash it.

A thread is no help there: a call such as `json.loads` keeps the lock until it returns. Run as a program,
this imports the modules that it is given, and then makes the calls that come on its input.
"""

import os
import pickle
import signal
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from io import BufferedRWPair
from threading import Timer
from time import monotonic
from typing import Any, TypeVar, cast

from gcc_ray.errors import GCCRayError, UnavailableError

Result = TypeVar("Result")
# Behind the cell, which keeps the deadlines, and ahead of the workers.
NICENESS = 1
# Imported ahead, so that the first large request does not wait for them.
MODULES = "gcc_ray.images.decoder", "gcc_ray.protocols.http.routes.tensors"


class ProcessPool:
    """Runs functions in other processes.

    It keeps one ready, and starts another whenever all are in use. Its callers limit how many.
    """

    def __init__(self, timeout_s: float) -> None:
        self.timeout_s, self._idle = timeout_s, [_Process()]

    def call(self, function: Callable[..., Result], *args: object) -> Result:
        """Runs a function in another process.

        Blocks, so it is for a thread. Raises the function's own `GCCRayError`, or `ChildProcessError` if the process
        died, or `TimeoutError` if it had to be killed.
        """
        process = self._take()
        start, watchdog = monotonic(), Timer(self.timeout_s, process.popen.kill)
        watchdog.start()
        try:
            _send(process.stream, (function, args))
            result, error = pickle.load(process.stream)
        except (EOFError, OSError, pickle.UnpicklingError):
            process.close()
            raise (TimeoutError if monotonic() >= start + self.timeout_s else ChildProcessError) from None
        finally:
            watchdog.cancel()
        self._idle.append(process)
        if error:
            raise type(error)(str(error))  # A copy, or this frame and the error would hold each other.
        return cast(Result, result)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    def _take(self) -> "_Process":
        with suppress(IndexError):
            while (process := self._idle.pop()).popen.poll() is not None:
                process.close()
            return process
        try:
            return _Process()
        except OSError as error:
            raise UnavailableError(
                f"the server cannot start a process ({error.strerror}); try again shortly"
            ) from None


class _Process:
    """One helper process. It exits when the cell does, since its input then ends."""

    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self.stream = ours.makefile("rwb")
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            command = [sys.executable, "-m", __name__, *MODULES]
            self.popen = subprocess.Popen(command, stdin=theirs.fileno(), env=environment)

    def close(self) -> None:
        self.popen.kill()
        self.popen.wait()
        with suppress(OSError):  # It may hold a call that was never sent.
            self.stream.close()


def _send(stream: BufferedRWPair, message: object) -> None:
    """Pickles a message straight to a stream, so that large arrays are not copied under the interpreter's lock."""
    pickle.dump(message, stream, pickle.HIGHEST_PROTOCOL)
    stream.flush()


def _outcome(function: Callable[..., Any], args: tuple[object, ...]) -> tuple[Any, GCCRayError | None]:
    try:
        return function(*args), None
    except GCCRayError as error:
        return None, error


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Accepted requests are finished first.
    os.nice(NICENESS)
    for module in sys.argv[1:]:
        import_module(module)
    with (
        suppress(EOFError, OSError, pickle.UnpicklingError),
        socket.socket(fileno=0).makefile("rwb") as calls,
    ):
        while True:
            _send(calls, _outcome(*pickle.load(calls)))
