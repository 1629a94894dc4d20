"""Predicts how long a new request would wait for a decoder. The rule for admission goes by that forecast."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from math import inf
from time import monotonic

from gcc_ray.scheduling import ANYONE, BULK_SHARE, Caller, Decoding, Holdings

# The decoders' pace is an average over about this many files.
RECENT = 32
# No file counts as taking over this many times its predicted time.
SLOWEST = 20
# The pace starts as if files of this many seconds had been decoded just as predicted.
PRIOR = 0.002
# Requests to look at for a forecast. In a longer backlog each stands for several.
SAMPLE = 12


@dataclass(eq=False, slots=True)
class Ticket:
    """One request's work for the decoders.

    - `images`: its number of files.
    - `seconds`: the predicted time of each.
    - `due`: its deadline. It is infinite if there is none that could be met.
    - `left`: the files that are not decoded yet.
    - `running`: the files that are being decoded now.
    """

    images: int
    seconds: float
    due: float = inf
    caller: Caller = ANYONE
    left: int = 0
    running: int = 0


class Backlog:
    """The requests that wait for one set of decoders, and the pace at which those work.

    The pace is the files' real time over their predicted time, so it allows for slow cores and for cores that have
    other work.

    - `images`: the files that are not decoded yet.
    """

    def __init__(self, at_once: int) -> None:
        self._at_once, self.images = at_once, 0
        self._tickets: dict[Caller, dict[Ticket, None]] = defaultdict(dict)
        self._waiting = Holdings()  # The predicted microseconds of the files that are not decoded yet.
        self._taken = self._predicted = PRIOR  # The recent files' real and predicted seconds.
        self._occupied = self._counted_at = 0.0  # The decoders' seconds since the last file ended.

    def forecast(self, ticket: Ticket) -> Decoding:
        """Predicts the wait of a request that came now. The files that are running are taken to be half done.

        Other callers' files count only as far as their turns go.
        """
        pace = self._taken / self._predicted
        files, seconds, ahead = 0, 0.0, 0
        share = 1.0  # Of the decoders' time, which is less while bulk files wait.
        stride, sample = self._sample(ticket.caller)
        for other in sample:
            if other.due <= ticket.due:
                ahead += stride * other.images
                files += stride * other.left
                seconds += stride * other.seconds * (other.left - other.running / 2)
            else:
                files += other.running
                seconds += other.seconds * other.running / 2
                if other.due == inf and other.left > other.running:
                    share = 1 - BULK_SHARE
        others = self._waiting.beside(ticket.caller, 1e6 * (seconds + ticket.images * ticket.seconds)) / 1e6
        files += int(others / ticket.seconds)
        own = ticket.seconds * max(ticket.images / self._at_once, 1)
        # A slow pace counts as waiting, or a flood would make every deadline look impossible, and refuse none.
        wait = pace * (seconds / share + others) / self._at_once + max(pace - 1, 0) * own
        # With less than a file at hand for each decoder, a refusal would only leave them idle.
        return Decoding(wait if files >= 2 * self._at_once else 0, min(pace, 1) * own, ahead)

    def ahead(self, ticket: Ticket) -> int:
        """The number of its own caller's images here that will be ahead of a request's in the workers' queue."""
        stride, sample = self._sample(ticket.caller)
        return stride * sum(other.images for other in sample if other.due <= ticket.due)

    def add(self, ticket: Ticket) -> None:
        """Counts a request's files until it is removed."""
        self._tickets[ticket.caller][ticket], ticket.left = None, ticket.images
        self._count(ticket, ticket.left)

    def remove(self, ticket: Ticket) -> None:
        del self._tickets[ticket.caller][ticket]
        if ticket.left:
            self._count(ticket, -ticket.left)
            ticket.left = 0

    def decoded(self, ticket: Ticket) -> None:
        """Notes that one of a request's images is done."""
        if ticket.left:
            ticket.left -= 1
            self._count(ticket, -1)
            self._taken += min(self._occupied, SLOWEST * ticket.seconds) - self._taken / RECENT
            self._predicted += ticket.seconds - self._predicted / RECENT
            self._occupied = 0

    def _sample(self, caller: Caller) -> tuple[int, Iterator[Ticket]]:
        """Some of a caller's requests, after the number of requests that each stands for."""
        tickets = self._tickets[caller]
        stride = len(tickets) // SAMPLE + 1
        return stride, islice(tickets, 0, None, stride)

    def _count(self, ticket: Ticket, images: int) -> None:
        self._waiting.add(ticket.caller, images * round(1e6 * ticket.seconds))
        now = monotonic()
        self._occupied += (now - self._counted_at) * min(self.images, self._at_once)
        self.images, self._counted_at = self.images + images, now
