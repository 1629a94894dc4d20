"""Files to pixels, without holding up the cell.

A small ordinary photo is decoded in a thread, which is quicker than sending it anywhere. Any other file may
take seconds, hold the interpreter's lock or crash its decoder, so it goes to a process of its own.
"""

import asyncio
import os
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from math import inf
from multiprocessing import Pipe
from threading import Timer
from time import monotonic

from gcc_ray.codes.base import Array
from gcc_ray.config import Settings
from gcc_ray.errors import DamagedImageError, GCCRayError, TooLargeError
from gcc_ray.images.decoder import Order, Ready, decode, ready
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.images.reading import Reading

CORES = sorted(os.sched_getaffinity(0))
THREADS = min(len(CORES), 8)
# The most bytes, pixels and JPEG scans of a file for the cell's threads. It then takes about 20 ms at worst.
SMALL = 2**20, 2_500_000, 32
# Images with more pixels are decoded one at a time, in a process that others never wait for.
LARGE = 16_000_000

# A file, pixels that are ready for the model, or the reason why there is neither.
Source = bytes | Array | GCCRayError


class Decoders:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._reading = settings, Reading.of(settings)
        shares = [CORES[i::THREADS] for i in range(THREADS)]
        self._idle = [_Process()]
        self._threads = ThreadPoolExecutor(THREADS, "decode", lambda: _keep_to(shares.pop()))
        self._lanes = [
            (ThreadPoolExecutor(max(THREADS, 2), "decode-apart"), LARGE),
            (ThreadPoolExecutor(1, "decode-large"), inf),
        ]

    async def decode(
        self, sources: Sequence[Source], preprocessing: Preprocessing
    ) -> list[Ready | GCCRayError]:
        """A few at a time, so that other requests' images get their turn in between."""
        decoded: dict[int, Ready | GCCRayError] = {}
        waiting = enumerate(sources)

        async def lane() -> None:
            for at, source in waiting:
                decoded[at] = await self._decode(source, preprocessing)

        lanes = min(THREADS, len(sources))
        await (asyncio.gather(*(lane() for _ in range(lanes))) if lanes > 1 else lane())
        return [decoded[at] for at in range(len(sources))]

    async def _decode(self, source: Source, preprocessing: Preprocessing) -> Ready | GCCRayError:
        loop = asyncio.get_running_loop()
        if isinstance(source, GCCRayError):
            return source
        if not isinstance(source, bytes):
            return await loop.run_in_executor(self._threads, ready, source)
        order = Order(source, preprocessing, self._reading, self._settings.max_megapixels)
        result = (
            await loop.run_in_executor(self._threads, decode, order, SMALL[1]) if _ordinary(source) else None
        )
        for threads, most_pixels in self._lanes:
            result = result or await loop.run_in_executor(threads, self._apart, order, most_pixels)
        assert result
        return result

    def _apart(self, order: Order, most_pixels: float) -> Ready | GCCRayError | None:
        process, timeout = self._take(), self._settings.timeout_s
        start, watchdog = monotonic(), Timer(timeout, process.popen.kill)
        watchdog.start()
        try:
            process.connection.send((order, most_pixels))
            result: Ready | GCCRayError | None = process.connection.recv()
        except (EOFError, OSError):
            process.close()
            if monotonic() >= start + timeout:
                return TooLargeError(f"the image took over {timeout:g} s to decode")
            return DamagedImageError("the image's decoder crashed, or ran out of memory")
        finally:
            watchdog.cancel()
        self._idle.append(process)
        return result

    def _take(self) -> "_Process":
        with suppress(IndexError):
            while (process := self._idle.pop()).popen.poll() is not None:
                process.close()
            return process
        return _Process()


class _Process:
    """It exits when the cell does, since its input then ends."""

    def __init__(self) -> None:
        self.connection, theirs = Pipe()
        with theirs:
            command = [sys.executable, "-m", "gcc_ray.images.decoder"]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            self.popen = subprocess.Popen(command, stdin=theirs.fileno(), env=environment)

    def close(self) -> None:
        self.popen.kill()
        self.popen.wait()
        self.connection.close()


def _ordinary(file: bytes) -> bool:
    """Whether its size and its header bound the time that it takes."""
    if len(file) > SMALL[0]:
        return False
    if file.startswith(b"\xff\xd8"):
        return file.count(b"\xff\xda") <= SMALL[2]
    return file.startswith(b"\x89PNG") or file[8:12] == b"WEBP"


def _keep_to(cores: list[int]) -> None:
    """Linux tends to wake a thread on the waker's core, where short tasks would run one after another."""
    with suppress(OSError):  # A container's cores can change while it runs.
        os.sched_setaffinity(0, cores)
