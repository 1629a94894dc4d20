"""A server in a process of its own, on loopback. The tests use this too."""

import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from random import randrange
from tempfile import TemporaryFile
from time import monotonic, sleep
from typing import Self, TypeVar

import httpx
import psutil

from gcc_ray.wire import Status

ROOT = Path(__file__).parent.parent
# Seconds for anything to happen. On a slow disk, importing torch alone can take most of a minute.
TIMEOUT = 280
Found = TypeVar("Found")


def wait_for(condition: Callable[[], Found | None]) -> Found:
    """Waits for the condition's first true value, and gives it. A server that cannot be reached counts as false."""
    until = monotonic() + TIMEOUT
    while monotonic() < until:
        with suppress(httpx.TransportError):
            if found := condition():
                return found
        sleep(0.1)
    raise TimeoutError(f"not within {TIMEOUT} s: {condition}")


def free_port() -> int:
    """A free port. It lies between Ray's range and the system's, so that neither takes it meanwhile."""
    while True:
        with suppress(OSError), socket.create_server(("127.0.0.1", randrange(20_000, 32_000))) as server:
            return int(server.getsockname()[1])


class Process:
    """Runs `python ARGUMENTS --port PORT` until the block ends. The block begins once it says that it is ready."""

    def __init__(self, arguments: Sequence[object], environment: Mapping[str, str] | None = None) -> None:
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._log = TemporaryFile()  # noqa: SIM115
        self.process = psutil.Popen(
            [sys.executable, *map(str, arguments), "--port", str(self.port)],
            cwd=ROOT,
            env=environment,
            stdout=self._log,
            stderr=subprocess.STDOUT,
        )

    @property
    def log(self) -> str:
        return os.pread(self._log.fileno(), 2**24, 0).decode()

    def __enter__(self) -> Self:
        try:
            wait_for(lambda: "ready at" in self.log or self.process.poll() is not None)
            if self.process.poll() is not None:
                raise RuntimeError(f"the server did not start:\n{self.log}")
            # Serve's direct ingress chooses its own port.
            self.url = self.log.partition("ready at ")[2].split()[0]
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._log.close()

    def family(self) -> list[psutil.Process]:
        with suppress(psutil.Error):
            return self.process.children(recursive=True)
        return []

    def signal_all(self, number: int) -> None:
        """Sends a signal to it and to all its descendants."""
        for process in self.process, *self.family():
            with suppress(psutil.Error):
                process.send_signal(number)

    def stop(self, number: int = signal.SIGTERM) -> list[psutil.Process]:
        """Stops it with a signal. Gives the processes that it left behind, which are then killed."""
        family = [self.process, *self.family()]
        with suppress(psutil.Error):
            self.process.send_signal(number)
            self.process.wait(60)
        left = []
        for process in family:
            with suppress(psutil.Error):
                if process.status() != psutil.STATUS_ZOMBIE:
                    process.kill()
                    left.append(process)
        return left


class Server(Process):
    """Runs `gcc-ray serve`, with settings by name."""

    def __init__(self, environment: Mapping[str, str] | None = None, **settings: object) -> None:
        flags = []
        for name, value in settings.items():
            flag = f"--{name.replace('_', '-')}"
            flags.append(flag if value is True else f"{flag}={value}")
        super().__init__(["-m", "gcc_ray", "serve", *flags], environment)
        token = (environment or {}).get("GCC_RAY_TOKEN")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=TIMEOUT)

    def status(self) -> Status:
        return Status.model_validate_json(self.http.get("/v1/status").content)

    def ready_pids(self) -> list[int]:
        return [worker.pid for worker in self.status().workers if worker.state == "ready" and worker.pid]

    def whole(self, workers: int, without: int | None = None) -> list[int]:
        """Waits until so many workers are ready, none of them the process `without`."""

        def pids_if_whole() -> list[int] | None:
            pids = self.ready_pids()
            return pids if len(pids) == workers and without not in pids else None

        return wait_for(pids_if_whole)
