"""Caches the vectors of texts. Workers encode them as they would images that are in no hurry."""

import asyncio
from collections import OrderedDict
from collections.abc import Sequence
from time import monotonic

import numpy as np

from gcc_ray.cluster.options import RequestOptions
from gcc_ray.codes.base import Array
from gcc_ray.errors import GCCRayError, OverloadedError, ParameterError, TimedOutError
from gcc_ray.models.card import TEXT
from gcc_ray.scheduling import Answer, Outcome
from gcc_ray.service.cell.cell import Cell

# The most characters in a text, and the most texts that a cell keeps. One of 768 numbers takes 3 KiB.
LONGEST, KEPT = 1000, 20_000
# The texts of one request to the workers, and the requests' worth of the largest size that may wait for them.
CHUNK, WAITING = 32, 4

Encoding = asyncio.Future[Outcome]


class TextCache:
    def __init__(self, cell: Cell) -> None:
        self._cell, self._waiting = cell, 0
        self._cache: OrderedDict[str, Encoding] = OrderedDict()
        self._tasks: set[asyncio.Task[None]] = set()

    def look_up(self, texts: Sequence[str]) -> list[Encoding]:
        """Gives each text's encoding.

        New texts are encoded even if their caller leaves, so that its next try finds them.
        """
        if len(texts) > (most := self._cell.settings.max_labels):
            raise ParameterError(f"a request may hold at most {most} labels or texts, not {len(texts)}")
        new = {text: _utf8(text) for text in texts if text not in self._cache}
        if self._waiting + len(new) > WAITING * most:
            raise OverloadedError(f"{self._waiting} texts are waiting to be encoded; try again shortly")
        for text in texts:
            if text not in self._cache:
                self._cache[text] = asyncio.get_running_loop().create_future()
            self._cache.move_to_end(text)
        found = [self._cache[text] for text in texts]
        if new:
            self._waiting += len(new)
            task = asyncio.create_task(self._encode([(text, new[text], self._cache[text]) for text in new]))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        while len(self._cache) > KEPT:
            self._cache.popitem(last=False)
        return found

    async def _encode(self, new: list[tuple[str, Array, Encoding]]) -> None:
        for at in range(0, len(new), CHUNK):
            chunk = new[at : at + CHUNK]
            options = RequestOptions(monotonic(), None, self._cell.settings.timeout_s, exact=True, task=TEXT)
            try:
                outcomes = await self._cell.router.run([utf8 for _, utf8, _ in chunk], options, [])
            except GCCRayError as error:
                outcomes = [error] * len(chunk)
            self._waiting -= len(chunk)
            for (text, _, encoding), outcome in zip(chunk, outcomes, strict=True):
                encoding.set_result(outcome)
                if isinstance(outcome, GCCRayError):
                    self._cache.pop(text, None)


async def encoded(encodings: Sequence[Encoding], by: float) -> list[Answer]:
    waiting = {encoding for encoding in encodings if not encoding.done()}
    if waiting and (waiting := (await asyncio.wait(waiting, timeout=by - monotonic()))[1]):
        raise TimedOutError(f"{len(waiting)} new texts are still being encoded; send the request again")
    answers = []
    for at, encoding in enumerate(encodings):
        if isinstance(outcome := encoding.result(), GCCRayError):
            raise type(outcome)(f"text {at}: {outcome}")
        answers.append(outcome)
    return answers


def _utf8(text: str) -> Array:
    if len(text) > LONGEST:
        raise ParameterError(
            f"a text may have at most {LONGEST} characters, and {text[:30]!r}... has {len(text)}"
        )
    if not text.strip():
        raise ParameterError("a text is empty")
    try:
        return np.frombuffer(text.encode(), np.uint8)
    except UnicodeError:
        raise ParameterError(f"{text[:30]!a} is not valid Unicode") from None
