"""Orders the files that wait for a decoder, and predicts how long a new request would wait."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count, islice, repeat
from math import inf
from time import monotonic

from gcc_ray.scheduling import BULK_SHARE, Decoding

# Seconds of decoding in one pass of the event loop. Results, answers and new requests are seen in between.
SLICE = 0.002
# The decoders' pace is that of about so many files. None counts as taking over so many times its predicted time.
RECENT, SLOWEST = 32, 20
# A file without a deadline lets cheaper ones go first for this many times its own time.
DEFERRAL = 10
# Requests to look at for a forecast. In a longer backlog each stands for several.
SAMPLE = 12


@dataclass(eq=False, slots=True)
class Ticket:
    """A request's `images`, of which some are `left` to decode, and of those some are `running`.

    Each is predicted to take so many `seconds`. A request with no deadline that could be met is never `due`.
    """

    images: int
    seconds: float
    due: float = inf
    left: int = 0
    running: int = 0


class Backlog:
    """The requests at some decoders, which work on so many files `at_once`, and the pace of that work.

    It has so many `images` left. The pace is measured, so it allows for slow cores and for cores that have other work.
    """

    def __init__(self, at_once: int) -> None:
        self._at_once, self.images = at_once, 0
        self._tickets: dict[Ticket, None] = {}
        self._taken = self._predicted = SLICE  # Seconds of the recent files.
        self._occupied = self._counted_at = 0.0  # The decoders' seconds since the last file ended.

    def forecast(self, ticket: Ticket) -> Decoding:
        """Predicts the wait of a request that came now. The files that are running are taken to be half done."""
        pace, files, seconds, share = self._taken / self._predicted, 0, 0.0, 1.0
        for stride, other in self._sample():
            if other.due <= ticket.due:
                files += stride * other.left
                seconds += stride * other.seconds * (other.left - other.running / 2)
            else:
                files += other.running
                seconds += other.seconds * other.running / 2
                share = 1 - BULK_SHARE if other.due == inf and other.left > other.running else share
        own = ticket.seconds * max(ticket.images / self._at_once, 1)
        # A slow pace counts as waiting, or a flood would make every deadline look impossible, and refuse none.
        wait = pace * seconds / share / self._at_once + max(pace - 1, 0) * own
        # With less than a file at hand for each decoder, a refusal would only leave them idle.
        return Decoding(wait if files >= 2 * self._at_once else 0, min(pace, 1) * own)

    def ahead(self, ticket: Ticket) -> int:
        """The number of images here that will be ahead of a request's in the workers' queue."""
        return sum(stride * other.images for stride, other in self._sample() if other.due <= ticket.due)

    @contextmanager
    def holding(self, ticket: Ticket) -> Iterator[None]:
        self._tickets[ticket], ticket.left = None, ticket.images
        self._count(ticket.left)
        try:
            yield
        finally:
            del self._tickets[ticket]
            self._count(-ticket.left)
            ticket.left = 0

    def decoded(self, ticket: Ticket) -> None:
        """Notes that one of a request's images is done."""
        if ticket.left:
            ticket.left -= 1
            self._count(-1)
            self._taken += min(self._occupied, SLOWEST * ticket.seconds) - self._taken / RECENT
            self._predicted += ticket.seconds - self._predicted / RECENT
            self._occupied = 0

    def _sample(self) -> Iterator[tuple[int, Ticket]]:
        """Yields some of the requests, each with the number of requests that it stands for."""
        stride = len(self._tickets) // SAMPLE + 1
        return zip(repeat(stride), islice(self._tickets, 0, None, stride))

    def _count(self, images: int) -> None:
        now = monotonic()
        self._occupied += (now - self._counted_at) * min(self.images, self._at_once)
        self.images, self._counted_at = self.images + images, now


# A place in a gate's line: its rank, its number, its file's seconds, and what lets it in.
Place = tuple[float, int, float, asyncio.Future[None]]


class Gate:
    """Lets `room` files through at a time: by their deadlines, with a share of the time for those that have none."""

    def __init__(self, room: float) -> None:
        self._room, self._taken = room, 0.0
        self._realtime: list[Place] = []
        self._bulk: list[Place] = []
        self._owed = 0.0  # Seconds, to the files without a deadline.
        self._order = count()

    async def enter(self, seconds: float, due: float) -> None:
        if self._taken < self._room:
            self._take(seconds)
            return
        turn = asyncio.get_running_loop().create_future()
        line, rank = (self._realtime, due) if due < inf else (self._bulk, monotonic() + DEFERRAL * seconds)
        heappush(line, (rank, next(self._order), seconds, turn))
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
            bulk = self._bulk and (not self._realtime or self._owed >= self._bulk[0][2])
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
