"""Files to pixels, without holding up the cell.

A small plain JPEG is decoded on the event loop, in less time than a thread takes to wake. An ordinary photo
is decoded in a thread, which is quicker than sending it anywhere. Any other file may take seconds, hold the
interpreter's lock or crash its decoder, so it goes to a process of its own.
"""

import asyncio
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from math import inf

from gcc_ray.cluster.coordinator import RequestOptions
from gcc_ray.codes.base import Array
from gcc_ray.config import Settings
from gcc_ray.errors import DamagedImageError, GCCRayError, TooLargeError
from gcc_ray.images.decoder import DecodeRequest, Source, decode
from gcc_ray.images.plain import PlainJpeg, PlainJpegs
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.images.reading import Reading
from gcc_ray.service.cell.backlog import SLICE, Backlog, Gate, LoopGate, Ticket
from gcc_ray.service.cell.deadlines import timeout_of
from gcc_ray.service.cell.processes import ProcessPool

CORES = sorted(os.sched_getaffinity(0))
THREADS = min(len(CORES), 8)
# The most bytes, pixels and JPEG scans of a file for the cell's threads. It then takes about 20 ms at worst.
SMALL = 2**20, 2_500_000, 32
# Images with more pixels are decoded one at a time, in a process that others never wait for.
LARGE = 16_000_000


@dataclass(slots=True)
class Opened:
    """A request's images. They are `quick` if there is just one, and the event loop can deal with it."""

    images: list[Source | PlainJpeg]
    preprocessing: Preprocessing
    quick: bool


class Decoders:
    def __init__(self, settings: Settings, backlog: Backlog, processes: ProcessPool) -> None:
        self._settings, self._reading, self._backlog = settings, Reading.of(settings), backlog
        shares = [CORES[i::THREADS] for i in range(THREADS)]
        self._processes = processes
        self._plain: PlainJpegs | None = None
        self._loop = LoopGate()
        self._lanes = [
            _Lane(THREADS, "decode", decode, SMALL[1], lambda: _keep_to(shares.pop())),
            _Lane(max(THREADS, 2), "decode-apart", self._in_subprocess, LARGE),
            _Lane(1, "decode-large", self._in_subprocess, inf),
        ]

    def open(self, sources: Sequence[Source], preprocessing: Preprocessing) -> Opened:
        """Looks at a lone file's header. Those of several files are left until each has its turn."""
        if len(sources) > 1:
            return Opened(list(sources), preprocessing, quick=False)
        image = self._open(sources[0], preprocessing)
        return Opened([image], preprocessing, quick=not isinstance(image, bytes))

    async def decode(
        self, opened: Opened, ticket: Ticket, options: RequestOptions
    ) -> list[Array | GCCRayError]:
        """A few at a time, so that other requests' images get their turn in between.

        Raises `OverloadedError` if the first has to wait too long.
        """
        if len(opened.images) == 1:
            return [await self._decode(opened.images[0], opened.preprocessing, ticket, options)]
        decoded: dict[int, Array | GCCRayError] = {}
        waiting = enumerate(opened.images)

        async def lane() -> None:
            for at, image in waiting:
                image = self._open(image, opened.preprocessing)
                decoded[at] = await self._decode(image, opened.preprocessing, ticket, options)

        lanes = [asyncio.create_task(lane()) for _ in range(min(THREADS, len(opened.images)))]
        try:
            await asyncio.gather(*lanes)
        finally:
            for task in lanes:
                task.cancel()
        return [decoded[at] for at in range(len(opened.images))]

    def _open(self, image: Source | PlainJpeg, preprocessing: Preprocessing) -> Source | PlainJpeg:
        if not isinstance(image, bytes):
            return image
        if not (self._plain and self._plain.preprocessing is preprocessing):
            self._plain = PlainJpegs(preprocessing, self._reading, self._settings.max_megapixels, SLICE)
        return self._plain.open(image) or image

    async def _decode(
        self, image: Source | PlainJpeg, preprocessing: Preprocessing, ticket: Ticket, options: RequestOptions
    ) -> Array | GCCRayError:
        if isinstance(image, GCCRayError):
            return image
        if isinstance(image, PlainJpeg):
            await self._loop.enter(image.seconds, ticket.rank)
            self._backlog.take(ticket)
            if (pixels := image.read()) is not None:
                return pixels
            image = image.file
        if not isinstance(image, bytes):
            self._backlog.take(ticket)
            return image
        request = DecodeRequest(image, preprocessing, self._reading, self._settings.max_megapixels)
        async with timeout_of(options):
            for lane in self._lanes[0 if _ordinary(image) else 1 :]:
                await lane.gate.enter(1, ticket.rank)
                try:
                    self._backlog.take(ticket)
                    if (result := await lane.decode(request)) is not None:
                        return result
                finally:
                    lane.gate.leave(1)
        raise AssertionError("the last lane takes images of any size")

    def _in_subprocess(self, request: DecodeRequest, most_pixels: float) -> Array | GCCRayError | None:
        try:
            return self._processes.call(decode, request, most_pixels)
        except TimeoutError:
            return TooLargeError(f"the image took over {self._settings.timeout_s:g} s to decode")
        except ChildProcessError:
            return DamagedImageError("the image's decoder crashed, or ran out of memory")


class _Lane:
    """Threads for images of up to `most_pixels`. Each has its next file at hand, and the rest wait at the `gate`."""

    def __init__(
        self,
        threads: int,
        name: str,
        work: Callable[[DecodeRequest, float], Array | GCCRayError | None],
        most_pixels: float,
        start: Callable[[], None] | None = None,
    ) -> None:
        self.gate = Gate(2 * threads)
        self._threads, self._work, self._most_pixels = (
            ThreadPoolExecutor(threads, name, start),
            work,
            most_pixels,
        )

    async def decode(self, request: DecodeRequest) -> Array | GCCRayError | None:
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._threads, self._work, request, self._most_pixels)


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
