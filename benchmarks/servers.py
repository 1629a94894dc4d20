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
    """The condition's first true value. A server that cannot be reached counts as false."""
    until = monotonic() + TIMEOUT
    while monotonic() < until:
        with suppress(httpx.TransportError):
            if found := condition():
                return found
        sleep(0.1)
    raise TimeoutError(f"not within {TIMEOUT} s: {condition}")


def free_port() -> int:
    """Between Ray's workers' ports and those that the system hands out, so that neither takes it meanwhile."""
    while True:
        with suppress(OSError), socket.create_server(("127.0.0.1", randrange(20_000, 32_000))) as server:
            return int(server.getsockname()[1])


class Process:
    """`python ARGUMENTS --port PORT`, until the block ends."""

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
            self.url = self.log.partition("ready at ")[2].split()[
                0
            ]  # Serve's direct ingress chooses its own.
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
        """To each of its processes."""
        for process in self.process, *self.family():
            with suppress(psutil.Error):
                process.send_signal(number)

    def stop(self, number: int = signal.SIGTERM) -> list[psutil.Process]:
        """Gives the processes that it left behind, which are then killed."""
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
    """`gcc-ray serve`, with settings by name."""

    def __init__(self, environment: Mapping[str, str] | None = None, **settings: object) -> None:
        flags = [
            f"--{name.replace('_', '-')}" + f"={value}" * (value is not True)
            for name, value in settings.items()
        ]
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
        return wait_for(
            lambda: (len(pids := self.ready_pids()) == workers and without not in pids and pids) or None
        )
