"""Orders the files that wait for a decoder."""

import asyncio
from heapq import heappop, heappush
from itertools import count
from math import inf
from time import monotonic
from typing import NamedTuple

from gcc_ray.scheduling import ANYONE, BULK_SHARE, Caller, Turns

# Seconds of decoding in one pass of the event loop. Results, answers and new requests are seen in between.
SLICE = 0.002
# A file without a deadline lets cheaper ones go first for this many times its own time.
DEFERRAL = 10
# Seconds of decoding for which a caller who has had nothing waiting may go ahead of the others.
CREDIT = 0.05


class _Waiting(NamedTuple):
    """A file in a gate's line. The lowest rank goes first, and of equal ranks the lowest number."""

    rank: float
    number: int
    seconds: float
    turn: asyncio.Future[None]


class _Line:
    """One caller's files at a gate, earliest deadline first.

    While files with and without deadlines wait, the latter get their share of the time.
    """

    def __init__(self) -> None:
        self._realtime: list[_Waiting] = []
        self._bulk: list[_Waiting] = []
        self._owed = 0.0  # Seconds that are owed to the files without a deadline.
        self._order = count()

    def __bool__(self) -> bool:
        return bool(self._realtime or self._bulk)

    def add(self, seconds: float, due: float, turn: asyncio.Future[None]) -> None:
        if due < inf:
            heappush(self._realtime, _Waiting(due, next(self._order), seconds, turn))
        else:
            heappush(self._bulk, _Waiting(monotonic() + DEFERRAL * seconds, next(self._order), seconds, turn))

    def pop(self) -> _Waiting:
        bulk = self._bulk and (not self._realtime or self._owed >= self._bulk[0].seconds)
        file = heappop(self._bulk if bulk else self._realtime)
        if not file.turn.cancelled():
            earned = -file.seconds if bulk else file.seconds * BULK_SHARE / (1 - BULK_SHARE)
            self._owed = max(self._owed + earned, 0) if self._bulk else 0
        return file


class Gate:
    """Lets a few files through at a time. Each caller has a line, and the lines take turns by their weights."""

    def __init__(self, room: float) -> None:
        self._room, self._taken = room, 0.0
        self._lines: dict[Caller, _Line] = {}
        self._turns = Turns()

    async def enter(self, seconds: float, due: float, caller: Caller = ANYONE) -> None:
        if self._taken < self._room:
            self._turns.forget()
            self._take(seconds)
            return
        if caller not in self._lines:
            self._lines[caller] = _Line()
            self._turns.join(caller, CREDIT)
        turn = asyncio.get_running_loop().create_future()
        self._lines[caller].add(seconds, due, turn)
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
        while self._lines and self._taken < self._room:
            caller = self._turns.first(self._lines)
            *_, seconds, turn = self._lines[caller].pop()
            if not self._lines[caller]:
                del self._lines[caller]
            if not turn.cancelled():
                self._turns.served(caller, seconds)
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
