"""From a request's files to their outcomes, whatever the protocol: admit, decode, hand to a coordinator."""

import asyncio
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from hashlib import sha256
from math import inf
from time import time
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from gcc_ray.cluster.memory import Trimmer
from gcc_ray.codes.base import Array
from gcc_ray.config import Settings
from gcc_ray.errors import GCCRayError, RequestError, TimedOutError, UnavailableError
from gcc_ray.images.reading import Reading, open_image, read_pixels
from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import Admission, Outcome
from gcc_ray.scheduling.timing import way_back
from gcc_ray.service.body import BodyReader
from gcc_ray.service.links import Links

CORES = sorted(os.sched_getaffinity(0))
THREADS = min(len(CORES), 8)
# Images with more pixels are decoded one at a time, in a thread that small ones never wait for.
LARGE = 16_000_000

# A file, pixels that are ready for the model, or the reason why there is neither.
Source = bytes | Array | GCCRayError
Ready = tuple[Array, bytes]


class Urgency(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    deadline_ms: Annotated[
        float | None,
        Field(
            ge=0, description="From arrival until recovered answers are given. 0: as soon as there are any."
        ),
    ] = None
    exact: Annotated[bool, Field(description="Never approximate.")] = False


class Gateway:
    def __init__(self, settings: Settings, links: Links) -> None:
        self.settings, self.links = settings, links
        self.bodies = BodyReader(int(settings.max_body_mib * 2**20), settings.timeout_s)
        self._admission = Admission(settings.max_queue, settings.batch_size)
        self._trimmer = Trimmer()
        shares = [CORES[i::THREADS] for i in range(THREADS)]
        self._small = ThreadPoolExecutor(THREADS, "decode", lambda: _keep_to(shares.pop()))
        self._large = ThreadPoolExecutor(1, "decode-large")

    async def welcome(self) -> ModelCard:
        """Raises if a request would be turned away, before any work is spent on it."""
        if not self.links.rate:
            await self.links.beat()
        if not (self.links.rate and self.links.card):
            raise UnavailableError(self.links.cause)
        # Half of the timeout leaves room for a worker to be lost while the queue drains.
        capacity = min(self.settings.max_queue, self.links.rate * self.settings.timeout_s / 2)
        self._admission.capacity = capacity / self.settings.replicas
        self._admission.check()
        return self.links.card

    async def classify(self, sources: Sequence[Source], urgency: Urgency, arrival: float) -> list[Outcome]:
        """`arrival` is on the wall clock, which the coordinators share."""
        if not sources:
            raise RequestError("the request holds no image")
        deadline_ms = self.settings.deadline_ms if urgency.deadline_ms is None else urgency.deadline_ms
        deadline = None if deadline_ms is None else deadline_ms / 1000
        try:
            outcomes = await self._outcomes(sources, arrival, deadline, urgency.exact)
        except GCCRayError:
            self._count(deadline, inf)
            raise
        self._count(deadline, time() - arrival)
        return outcomes

    def _count(self, deadline: float | None, seconds: float) -> None:
        """A deadline of 0 only means "soon", and is neither met nor missed."""
        if deadline:
            self.links.tally.deadlines[seconds <= deadline] += 1

    async def _outcomes(
        self, sources: Sequence[Source], arrival: float, deadline: float | None, exact: bool
    ) -> list[Outcome]:
        settings = self.settings
        deadline = None if deadline is None else deadline - way_back(deadline)
        with self._admission.admit(len(sources)):
            try:
                # The coordinator keeps the timeout. This one is for when it cannot.
                async with asyncio.timeout(settings.timeout_s + 2):
                    decoded = await self._decode_all(sources)
                    ready = [item for item in decoded if not isinstance(item, GCCRayError)]
                    inputs, keys = [pixels for pixels, _ in ready], [key for _, key in ready]
                    limits = arrival, deadline, settings.timeout_s, exact
                    outcomes = iter(await self.links.run(inputs, keys, *limits) if ready else ())
            except TimeoutError:
                raise TimedOutError(f"no answer within the timeout of {settings.timeout_s:g} s") from None
            finally:
                self._trimmer.postpone()
        return [item if isinstance(item, GCCRayError) else next(outcomes) for item in decoded]

    async def _decode_all(self, sources: Sequence[Source]) -> list[Ready | GCCRayError]:
        """A few at a time, so that other requests' images get their turn in between."""
        decoded: dict[int, Ready | GCCRayError] = {}
        waiting, loop = enumerate(sources), asyncio.get_running_loop()

        async def lane() -> None:
            for at, source in waiting:
                for threads, most_pixels in (self._small, LARGE), (self._large, inf):
                    if result := await loop.run_in_executor(threads, self._decode, source, most_pixels):
                        decoded[at] = result
                        break

        await asyncio.gather(*(lane() for _ in range(min(THREADS, len(sources)))))
        return [decoded[at] for at in range(len(sources))]

    def _decode(self, source: Source, most_pixels: float) -> Ready | GCCRayError | None:
        """Pixels and their digest. None if the image has more than `most_pixels`."""
        assert self.links.card
        if isinstance(source, bytes):
            try:
                image = open_image(source, self.settings.max_megapixels)
                if image.weight > most_pixels:
                    return None
                source = read_pixels(image, self.links.card.preprocessing, Reading.of(self.settings))
            except GCCRayError as error:
                return type(error)(str(error))  # Without the traceback, whose frames hold the pixels.
        return source if isinstance(source, GCCRayError) else (source, sha256(source.data).digest())


def _keep_to(cores: list[int]) -> None:
    """Linux tends to wake a thread on the waker's core, where short tasks would run one after another."""
    with suppress(OSError):  # A container's cores can change while it runs.
        os.sched_setaffinity(0, cores)
