"""Has a candidate answer a sample of the served model's images, and compares the answers. No caller waits for it."""

import asyncio
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from math import inf
from random import Random
from time import monotonic
from typing import NamedTuple

from gcc_ray.errors import GCCRayError
from gcc_ray.images.decoder import Source
from gcc_ray.outputs import Answer, Output

# The most images that wait for the candidate, in one cell.
MOST_WAITING = 16
# A larger file than this is passed over while any other waits.
LARGE = 2**21
# While requests with deadlines are coming, the candidate rests for this many times as long as it has just worked.
REST = 4
# Seconds after a late or refused request for which it gets no image.
HOLD_OFF = 2.0
# The most changes of label that are counted apart.
MOST_CHANGES = 1000

# Has the candidate answer one image as the served model was asked to. Gives its answer, and what kind that is.
AskAgain = Callable[[Source], Awaitable[tuple[Answer, Output]]]


@dataclass
class Comparison:
    """How a candidate's answers have compared with the served model's, in one cell.

    - `compared`: the images that both have answered, in ways that can be compared.
    - `agreed`: the sum of their agreements.
    - `lowest`: the lowest of those.
    - `failed`: the images that only the served model could answer, or on which its `compare` failed.
    - `cause`: why the last of those failed.
    - `changes`: how often each served label became each other one.
    """

    compared: int = 0
    agreed: float = 0
    lowest: float = inf
    failed: int = 0
    cause: str | None = None
    changes: Counter[tuple[str, str]] = field(default_factory=Counter)


class Sample(NamedTuple):
    """An image with its served answer. `own_labels` says whether the labels are the service's, and not a caller's."""

    source: Source
    answer: Answer
    output: Output
    own_labels: bool
    ask: AskAgain


class Shadow:
    """Feeds a candidate one image at a time.

    `in_use` says whether requests with deadlines are coming, and `is_short` whether the cell has no CPU to spare.
    """

    def __init__(
        self, comparison: Comparison, in_use: Callable[[], bool], is_short: Callable[[], bool]
    ) -> None:
        self._comparison, self._in_use, self._is_short = comparison, in_use, is_short
        self._waiting: deque[Sample] = deque()
        self._task: asyncio.Task[None] | None = None
        self._held_until, self._random = -inf, Random()

    def offer(self, samples: Sequence[Sample]) -> None:
        """Takes as many of a request's images as there is room for, at random."""
        if monotonic() < self._held_until or self._is_short():
            return
        for sample in self._random.sample(samples, min(MOST_WAITING - len(self._waiting), len(samples))):
            if not (self._waiting and isinstance(sample.source, bytes) and len(sample.source) > LARGE):
                self._waiting.append(sample)
        if self._waiting and not self._task:
            self._task = asyncio.create_task(self._run())

    def hold_off(self) -> None:
        self._held_until = monotonic() + HOLD_OFF
        self._waiting.clear()

    def close(self) -> None:
        self._waiting.clear()
        if self._task:
            self._task.cancel()

    async def _run(self) -> None:
        try:
            await asyncio.sleep(0.005)  # The caller's own answer is written first.
            while self._waiting:
                began = monotonic()
                await self._compare(self._waiting.popleft())
                if self._in_use():
                    await asyncio.sleep(REST * (monotonic() - began))
        finally:
            self._task = None

    async def _compare(self, sample: Sample) -> None:
        comparison = self._comparison
        try:
            answer, output = await sample.ask(sample.source)
            # A model's own comparison may be slow, and may fail.
            agreement = await asyncio.to_thread(sample.output.likeness, sample.answer, output, answer)
        except GCCRayError as error:
            comparison.failed, comparison.cause = comparison.failed + 1, str(error)
            return
        if agreement is None:
            return
        comparison.compared += 1
        comparison.agreed += agreement
        comparison.lowest = min(comparison.lowest, agreement)
        was, now = sample.output.label(sample.answer), output.label(answer)
        if sample.own_labels and was and now and was != now:
            comparison.changes[was, now] += 1
            if len(comparison.changes) > MOST_CHANGES:
                comparison.changes = Counter(dict(comparison.changes.most_common(MOST_CHANGES // 2)))
