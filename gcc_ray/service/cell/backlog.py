"""The cell's own queue: requests that wait for its event loop, or for a decoder."""

import asyncio
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from math import inf
from time import monotonic

from gcc_ray.errors import OverloadedError

# Seconds of decoding in one pass of the event loop. Results, answers and new requests are seen in between.
SLICE = 0.002
# A request that waited for longer than this, in seconds, has found the cell behind.
MAX_WAIT = 0.003
# The cell becomes busy when more than the first share of recent requests find it behind, and stays so down
# to the second. About so many requests are recent.
BUSY, CALM, RECENT = 0.5, 0.2, 32
# Seconds of being busy after which it is no burst, but a flood.
FLOOD = 0.5
# In a flood, a request may spend this share of its slack in the cell. The rest lets the workers batch.
FLOOD_SHARE = 1 / 5
# Seconds for which a request without a deadline lets later ones go first.
MAX_DEFERRAL = 0.25
# Seconds for which the quickest answer is remembered, at least.
FASTEST_WINDOW = 2.0


@dataclass(slots=True)
class Ticket:
    """A request has been the cell's to work on `since` it was all there. It has `slack` seconds from then
    to its deadline, if it has one. It is `taken` when the first of its files reaches a decoder.
    """

    since: float
    slack: float | None
    taken: float | None = None

    @property
    def rank(self) -> float:
        """The lowest is decoded first. Once taken, each further file queues anew."""
        start = self.since if self.taken is None else monotonic()
        return start + (MAX_DEFERRAL if self.slack is None else min(self.slack, MAX_DEFERRAL))


class Backlog:
    """The cell is `busy` while most requests have to wait for it. Only then does it refuse any."""

    def __init__(self) -> None:
        self.busy = False
        self._behind = self._busy_since = self._seen_at = self._forgot_at = 0.0
        self._quickest = [inf, inf]

    def take(self, ticket: Ticket) -> None:
        """Raises if the request has waited too long to be worth decoding."""
        if ticket.taken is not None:
            return
        now = ticket.taken = self._seen_at = monotonic()
        waited = now - ticket.since
        self._behind += ((waited > MAX_WAIT) - self._behind) / RECENT
        if not self.busy:
            self._busy_since = now
        self.busy = self._behind > (CALM if self.busy else BUSY)
        if self.busy and ticket.slack is not None and waited > self._longest_wait(ticket.slack, now):
            raise OverloadedError(
                f"the service is short of CPU, and this request would miss its deadline: "
                f"it waited {1000 * waited:.0f} ms to be read; try again shortly"
            )

    def answered(self, ticket: Ticket) -> None:
        if ticket.taken is not None:
            self._quickest[1] = min(self._quickest[1], monotonic() - ticket.taken)

    def tick(self) -> None:
        """Forgets what is no longer so."""
        now = monotonic()
        if now > self._seen_at + FLOOD / 2:
            self.busy, self._behind = False, 0
        if now > self._forgot_at + FASTEST_WINDOW and self._quickest[1] < inf:
            self._quickest, self._forgot_at = [self._quickest[1], inf], now

    def _longest_wait(self, slack: float, now: float) -> float:
        """A deadline that not even an idle cell could meet is no reason to refuse, except in a flood."""
        spare = slack - min(self._quickest)
        if now < self._busy_since + FLOOD:
            return max(spare, MAX_WAIT) if spare > 0 else inf
        return max(FLOOD_SHARE * (spare if spare > 0 else slack), 2 * MAX_WAIT)


class Gate:
    """Lets tasks through, lowest rank first, while less than `room` is taken."""

    def __init__(self, room: float) -> None:
        self._room, self._taken = room, 0.0
        self._waiting: list[tuple[float, int, float, asyncio.Future[None]]] = []
        self._order = count()

    async def enter(self, size: float, rank: float) -> None:
        if self._taken < self._room:
            self._take(size)
            return
        turn = asyncio.get_running_loop().create_future()
        heappush(self._waiting, (rank, next(self._order), size, turn))
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self.leave(size)
            raise

    def leave(self, size: float) -> None:
        self._taken = max(self._taken - size, 0)
        while self._waiting and self._taken < self._room:
            *_, size, turn = heappop(self._waiting)
            if not turn.cancelled():
                turn.set_result(None)
                self._take(size)

    def _take(self, size: float) -> None:
        self._taken += size


class LoopGate(Gate):
    """For work on the event loop, whose size is its seconds. Each pass of the loop has room for a slice."""

    def __init__(self) -> None:
        super().__init__(SLICE)
        self._in_pass = False

    def _take(self, size: float) -> None:
        super()._take(size)
        if not self._in_pass:
            self._in_pass = True
            asyncio.get_running_loop().call_soon(self._next_pass)

    def _next_pass(self) -> None:
        self._in_pass = False
        self.leave(inf)
