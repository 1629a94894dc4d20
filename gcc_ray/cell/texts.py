"""Caches the vectors of texts. Workers encode them as they would images that are in no hurry."""

import asyncio
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from time import monotonic

import numpy as np

from gcc_ray.cell.cell import Cell
from gcc_ray.cluster.options import RequestOptions
from gcc_ray.codes.base import Array
from gcc_ray.errors import GCCRayError, OverloadedError, ParameterError, TimedOutError
from gcc_ray.models.card import TEXT
from gcc_ray.outputs.texts import LONGEST, too_long
from gcc_ray.scheduling import Answer, Caller, Holdings, Outcome
from gcc_ray.text import abridged

# The most texts that a cell keeps, at about 3 KiB each.
CACHE_SIZE = 20_000
# The texts in one request to the workers.
CHUNK = 32
# The texts that may wait for the workers, in multiples of --max-labels.
WAITING_REQUESTS = 4

# A worker's output for a text: its vector, followed by its tokens beyond the model's context.
Encoding = asyncio.Future[Outcome]


@dataclass(frozen=True)
class RequestedText:
    """One of a request's texts. Other requests for the same text share its encoding."""

    text: str
    encoding: Encoding
    truncate: bool

    def answer(self) -> Answer:
        """Gives the vector of a text that has been encoded. Raises if it is too long for the model."""
        outcome = self.encoding.result()
        if isinstance(outcome, GCCRayError):
            raise type(outcome)(f"the text {abridged(self.text)!r}: {outcome}")
        excess = int(outcome.output[-1])
        if excess and not self.truncate:
            raise ParameterError(
                f"the text {abridged(self.text)!r} is longer than the model's context by {excess} tokens; "
                "shorten it, or send truncate=true to have its end cut off"
            )
        if len(self.text) > LONGEST and not excess:  # The model would have read more than it was sent.
            raise too_long(self.text, len(self.text))
        return Answer(outcome.output[:-1])


class TextCache:
    def __init__(self, cell: Cell) -> None:
        self._cell, self._waiting = cell, Holdings()
        self._cache: OrderedDict[str, Encoding] = OrderedDict()
        self._tasks: set[asyncio.Task[None]] = set()

    def look_up(self, texts: Sequence[str], truncate: bool, caller: Caller) -> list[RequestedText]:
        """Finds or starts the encodings of texts that have passed `check_texts`.

        A text that is known to be too long is refused at once, before the request's images are read.
        """
        encodings = self._encodings([text[:LONGEST] for text in texts], caller)
        found = [RequestedText(*pair, truncate) for pair in zip(texts, encodings, strict=True)]
        for requested in found:
            if requested.encoding.done():
                requested.answer()
        return found

    def _encodings(self, texts: Sequence[str], caller: Caller) -> list[Encoding]:
        """Gives each text's encoding.

        New texts are encoded even if their caller leaves, so that its next try finds them.
        """
        most = self._cell.settings.max_labels
        new = {text: _utf8(text) for text in texts if text not in self._cache}
        if self._waiting.through(caller, len(new)) > WAITING_REQUESTS * most:
            raise OverloadedError(
                f"{self._waiting.total:.0f} texts are waiting to be encoded; try again shortly"
            )
        for text in texts:
            if text not in self._cache:
                self._cache[text] = asyncio.get_running_loop().create_future()
            self._cache.move_to_end(text)
        found = [self._cache[text] for text in texts]
        if new:
            self._waiting.add(caller, len(new))
            task = asyncio.create_task(
                self._encode([(text, new[text], self._cache[text]) for text in new], caller)
            )
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        while len(self._cache) > CACHE_SIZE:
            self._cache.popitem(last=False)
        return found

    async def _encode(self, new: list[tuple[str, Array, Encoding]], caller: Caller) -> None:
        for at in range(0, len(new), CHUNK):
            chunk = new[at : at + CHUNK]
            options = RequestOptions(
                monotonic(), None, self._cell.settings.timeout_s, exact=True, task=TEXT, caller=caller
            )
            try:
                outcomes = await self._cell.router.run([utf8 for _, utf8, _ in chunk], options, [])
            except GCCRayError as error:
                outcomes = [error] * len(chunk)
            self._waiting.add(caller, -len(chunk))
            for (text, _, encoding), outcome in zip(chunk, outcomes, strict=True):
                encoding.set_result(outcome)
                if isinstance(outcome, GCCRayError):
                    self._cache.pop(text, None)


async def encoded(texts: Sequence[RequestedText], by: float) -> list[Answer]:
    """Waits for the texts' vectors, until a moment of the monotonic clock."""
    waiting = {text.encoding for text in texts if not text.encoding.done()}
    if waiting:
        _, waiting = await asyncio.wait(waiting, timeout=by - monotonic())
    if waiting:
        raise TimedOutError(f"{len(waiting)} new texts are still being encoded; send the request again")
    return [text.answer() for text in texts]


def _utf8(text: str) -> Array:
    if not text.strip():
        raise ParameterError("a text is empty")
    try:
        return np.frombuffer(text.encode(), np.uint8)
    except UnicodeError:
        raise ParameterError(f"{text[:30]!a} is not valid Unicode") from None
