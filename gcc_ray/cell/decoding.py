"""Decodes files to pixels without holding up the cell.

Every file is read by the same code, and its cost decides where. A tiny JPEG is decoded on the event loop, which
saves waking a thread. An ordinary photo is decoded in a thread, which is quicker than sending it anywhere. Any other
file may take seconds, hold the interpreter's lock or crash its decoder, so it goes to a process of its own.
"""

import asyncio
import logging
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from gcc_ray.cell.backlog import Backlog, Ticket
from gcc_ray.cell.gates import Gate, LoopGate
from gcc_ray.cell.processes import ProcessPool
from gcc_ray.cell.timeout import timeout_of
from gcc_ray.cluster.options import RequestOptions
from gcc_ray.config.settings import Settings
from gcc_ray.errors import DamagedImageError, GCCRayError, OverloadedError, TooLargeError
from gcc_ray.images.cost import A_FILE, decoding_cost
from gcc_ray.images.decoder import DecodeRequest, Source, decode
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.images.reading import Photo, Reading
from gcc_ray.ray_runtime.cpu import CORES
from gcc_ray.scheduling import Caller, Decoding, Holdings

THREADS = min(len(CORES), 8)
# A JPEG that is predicted to take at most these seconds is decoded on the event loop.
ON_LOOP = 0.0007
# One that takes at most these is decoded in one of the cell's threads.
QUICK = 0.03
# So is a PNG or WebP of at most so many bytes and pixels, which takes about as long at worst.
SMALL_BYTES = 2**20
SMALL_PIXELS = 2_500_000
# Images with more pixels are decoded one at a time, in a process that others never wait for.
LARGE = 16_000_000
# The files of a request whose costs stand for all. Looking at a thousand would hold up the event loop.
SAMPLES = 4
# The most bytes of pixels in flight, for a model that reads whole photos. One request may have half of them.
WHOLE_PHOTOS = 2_400_000_000
# The lanes, in the order in which a file is passed on if it turns out to be too large.
LOOP, THREAD, PROCESS, LARGE_PROCESS = range(4)


class Route(NamedTuple):
    """Where a file is decoded, as far as its header tells.

    - `lane`: the first lane that it is tried in.
    - `seconds`: its predicted time.
    - `most_pixels`: the most pixels that it may turn out to have, and still be decoded in the cell's own process.
    """

    lane: int
    seconds: float
    most_pixels: float = LARGE


@dataclass(slots=True)
class Files:
    """A request's files, with the forecast of their cost.

    - `routes`: the routes of the first few.
    - `backlog`: the backlog of the slowest lane that those need.
    - `held`: the bytes of its whole photos, if the model reads those.
    """

    sources: Sequence[Source]
    routes: list[Route]
    ticket: Ticket
    backlog: Backlog
    held: int = 0


class Decoders:
    """Decodes a model's files, each in the lane that suits its cost."""

    def __init__(self, settings: Settings, processes: ProcessPool) -> None:
        self.settings, self._reading, self._processes = settings, Reading.of(settings), processes
        self._held = Holdings()
        apart = max(THREADS, 2)
        # Each of the cell's own threads has its next file at hand.
        self._lanes = [
            _Lane(LoopGate(), 1, decode),
            _Lane(Gate(2 * THREADS), THREADS, decode, "decode", _defer_to_the_loop),
            _Lane(Gate(apart), apart, self._in_subprocess, "decode-apart"),
            _Lane(Gate(1), 1, self._in_subprocess, "decode-large"),
        ]

    def close(self) -> None:
        for lane in self._lanes:
            lane.close()

    def are_full(self) -> bool:
        """Whether there is a photo to decode for each core but the event loop's."""
        return self._lanes[THREAD].backlog.images >= max(THREADS - 1, 1)

    def survey(self, sources: Sequence[Source], due: float, caller: Caller) -> Files:
        """Predicts what a request's files will cost, from the first few headers."""
        routes = [_route(source) for source in sources[:SAMPLES]]
        ticket = Ticket(len(sources), sum(route.seconds for route in routes) / len(routes), due, caller)
        return Files(sources, routes, ticket, self._lanes[max(routes).lane].backlog)

    def forecast(self, files: Files) -> Decoding:
        decoding = files.backlog.forecast(files.ticket)
        for lane in self._lanes:
            if lane.backlog.images and lane.backlog is not files.backlog:
                decoding = decoding._replace(ahead=decoding.ahead + lane.backlog.ahead(files.ticket))
        return decoding

    async def decode(
        self, files: Files, preprocessing: Preprocessing, options: RequestOptions
    ) -> list[Photo | GCCRayError]:
        """Decodes a few files at a time, so that other requests' get their turn in between."""
        decoded: dict[int, Photo | GCCRayError] = {}
        waiting, count = enumerate(files.sources), len(files.sources)

        async def decode_waiting() -> None:
            for at, source in waiting:
                route = files.routes[at] if at < SAMPLES else _route(source)
                decoded[at] = await self._decode(source, route, files.ticket, preprocessing, options)
                files.backlog.decoded(files.ticket)
                if preprocessing.fit == "whole" and isinstance(photo := decoded[at], Photo):
                    self._hold(files, photo.pixels.nbytes)

        files.backlog.add(files.ticket)
        try:
            if count == 1:
                await decode_waiting()
            else:
                tasks = [asyncio.create_task(decode_waiting()) for _ in range(min(THREADS, count))]
                try:
                    await asyncio.gather(*tasks)
                finally:
                    for task in tasks:
                        task.cancel()
        finally:
            files.backlog.remove(files.ticket)
        return [decoded[at] for at in range(count)]

    def release(self, files: Files) -> None:
        """Notes that a request's whole photos are no longer in memory."""
        self._held.add(files.ticket.caller, -files.held)

    def _hold(self, files: Files, size: int) -> None:
        files.held += size
        self._held.add(files.ticket.caller, size)
        if files.held > WHOLE_PHOTOS / 2:
            raise TooLargeError(
                f"this model reads whole photos, and a request's may have {WHOLE_PHOTOS / 6e6:.0f} megapixels in all"
            )
        if self._held.through(files.ticket.caller) > WHOLE_PHOTOS:
            raise OverloadedError("too many large photos are in flight; try again shortly")

    async def _decode(
        self,
        source: Source,
        route: Route,
        ticket: Ticket,
        preprocessing: Preprocessing,
        options: RequestOptions,
    ) -> Photo | GCCRayError:
        """Decodes one file in its lane.

        If it turns out to have too many pixels for that lane, it goes on to the next.
        """
        if not isinstance(source, bytes):
            # It has its turn all the same, so that a flood of tensors shows in the backlog.
            await self._lanes[LOOP].gate.enter(route.seconds, ticket.due, ticket.caller)
            return source if isinstance(source, GCCRayError) else Photo(source)
        request = DecodeRequest(source, preprocessing, self._reading, self.settings.max_megapixels)
        limits = route.most_pixels, route.most_pixels, LARGE, inf
        for lane, most_pixels in zip(self._lanes[route.lane :], limits[route.lane :], strict=True):
            result = await lane.decode(request, most_pixels, route.seconds, ticket, options)
            if result is not None:
                return result
        raise AssertionError("the last lane takes images of any size")

    def _in_subprocess(self, request: DecodeRequest, most_pixels: float) -> Photo | GCCRayError | None:
        try:
            return self._processes.call(decode, request, most_pixels)
        except TimeoutError:
            return TooLargeError(f"the image took over {self.settings.timeout_s:g} s to decode")
        except ChildProcessError:
            return DamagedImageError("the image's decoder crashed, or ran out of memory")


class _Lane:
    """One way to decode files: a gate, and the threads behind it. A lane with no `name` uses the event loop."""

    def __init__(
        self,
        gate: Gate,
        threads: int,
        work: Callable[[DecodeRequest, float], Photo | GCCRayError | None],
        name: str | None = None,
        start: Callable[[], None] | None = None,
    ) -> None:
        self.gate, self.backlog, self._work = gate, Backlog(threads), work
        self._threads = ThreadPoolExecutor(threads, name, start) if name else None

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown(wait=False)

    async def decode(
        self,
        request: DecodeRequest,
        most_pixels: float,
        seconds: float,
        ticket: Ticket,
        options: RequestOptions,
    ) -> Photo | GCCRayError | None:
        if not self._threads:
            await self.gate.enter(seconds, ticket.due, ticket.caller)
            return self._work(request, most_pixels)
        async with timeout_of(options):
            await self.gate.enter(seconds, ticket.due, ticket.caller)
            ticket.running += 1
            try:
                loop = asyncio.get_running_loop()
                return await loop.run_in_executor(self._threads, self._work, request, most_pixels)
            finally:
                ticket.running -= 1
                self.gate.leave()


def _route(source: Source) -> Route:
    if not isinstance(source, bytes):
        return Route(LOOP, A_FILE)
    seconds, pixels, certain = decoding_cost(source)
    if certain and seconds <= QUICK:
        return Route(LOOP if seconds <= ON_LOOP else THREAD, seconds)
    small = len(source) <= SMALL_BYTES and pixels <= SMALL_PIXELS
    if small and (source.startswith(b"\x89PNG") or source[8:12] == b"WEBP"):
        return Route(THREAD, seconds, SMALL_PIXELS)
    return Route(PROCESS if pixels <= LARGE else LARGE_PROCESS, seconds)


def _defer_to_the_loop() -> None:
    """Keeps this thread from taking the core of the event loop that wakes it, where it would hold up answers."""
    try:
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    except OSError as error:  # A sandbox may not allow it.
        logging.getLogger(__name__).warning("a decoder cannot give way to the event loop: %s", error)
