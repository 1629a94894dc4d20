"""Orders the files that wait for a decoder."""

import asyncio
from heapq import heappop, heappush
from itertools import count
from math import inf
from time import monotonic
from typing import NamedTuple

from gcc_ray.scheduling import BULK_SHARE

# Seconds of decoding in one pass of the event loop. Results, answers and new requests are seen in between.
SLICE = 0.002
# A file without a deadline lets cheaper ones go first for this many times its own time.
DEFERRAL = 10


class _Waiting(NamedTuple):
    """A file in a gate's line. The lowest rank goes first, and of equal ranks the lowest number."""

    rank: float
    number: int
    seconds: float
    turn: asyncio.Future[None]


class Gate:
    """Lets a few files through at a time, earliest deadline first.

    While files with and without deadlines wait, the latter get their share of the time.
    """

    def __init__(self, room: float) -> None:
        self._room, self._taken = room, 0.0
        self._realtime: list[_Waiting] = []
        self._bulk: list[_Waiting] = []
        self._owed = 0.0  # Seconds that are owed to the files without a deadline.
        self._order = count()

    async def enter(self, seconds: float, due: float) -> None:
        if self._taken < self._room:
            self._take(seconds)
            return
        turn = asyncio.get_running_loop().create_future()
        if due < inf:
            heappush(self._realtime, _Waiting(due, next(self._order), seconds, turn))
        else:
            heappush(self._bulk, _Waiting(monotonic() + DEFERRAL * seconds, next(self._order), seconds, turn))
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self.leave()
            raise

    def leave(self) -> None:
        self._taken -= 1
        self._let_in()

    def _let_in(self) -> None:
        while (self._realtime or self._bulk) and self._taken < self._room:
            bulk = self._bulk and (not self._realtime or self._owed >= self._bulk[0].seconds)
            *_, seconds, turn = heappop(self._bulk if bulk else self._realtime)
            if not turn.cancelled():
                earned = -seconds if bulk else seconds * BULK_SHARE / (1 - BULK_SHARE)
                self._owed = max(self._owed + earned, 0) if self._bulk else 0
                turn.set_result(None)
                self._take(seconds)

    def _take(self, seconds: float) -> None:
        self._taken += 1


class LoopGate(Gate):
    """A gate for work on the event loop. Each pass of the loop has room for a slice of seconds."""

    def __init__(self) -> None:
        super().__init__(SLICE)

    def leave(self) -> None:
        """Does nothing, since room comes only with the next pass."""

    def _take(self, seconds: float) -> None:
        if not self._taken:
            asyncio.get_running_loop().call_soon(self._next_pass)
        self._taken += seconds

    def _next_pass(self) -> None:
        self._taken = 0
        self._let_in()
