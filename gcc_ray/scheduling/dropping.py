"""Calls are abandoned when nobody needs their answers, or when real work needs their workers."""

from collections import deque
from collections.abc import Iterable
from itertools import islice
from statistics import median_low

from gcc_ray.scheduling.agenda import Agenda
from gcc_ray.scheduling.pool import Pool
from gcc_ray.scheduling.records import Call, Purpose, Worker
from gcc_ray.scheduling.timing import JITTER

# A worker that drops a call within this share of it, on average, delays nobody by doing optional work.
NIMBLE = 0.1
# Requests that show how closely they follow one another.
HISTORY = 100


class Dropper:
    def __init__(self, pool: Pool) -> None:
        self.optional: dict[Call, None] = {}  # Those that can be dropped, oldest first.
        self.giving_way: Agenda[Call] = Agenda()  # Until when their workers are counted on.
        self.unwanted: Agenda[Call] = Agenda()
        self._times, self._roster = pool.times, pool.roster
        self._arrivals: deque[tuple[float, int]] = deque()
        self._recent_inputs = 0
        self._followers: deque[int] = deque(maxlen=HISTORY)

    def arrived(self, inputs: int, now: float) -> None:
        while self._arrivals and self._arrivals[0][0] < now - self._times.typical.seconds:
            self._recent_inputs -= self._arrivals.popleft()[1]
        # The workers that this request and those just before it want, after the first of them.
        first = self._arrivals[0][1] if self._arrivals else inputs
        self._arrivals.append((now, inputs))
        self._recent_inputs += inputs
        self._followers.append(self._recent_inputs - first)

    def delays_nobody(self, worker: Worker) -> bool:
        """Whether a worker may take optional work. One that cannot drop it must leave enough others free
        for the most that has lately arrived within one service time of a request.
        """
        if worker in self._roster.crowded:
            return False
        nimble = worker.profile.reaction is not None and worker.profile.reaction <= NIMBLE
        return nimble or len(self._roster.free) > max(self._followers, default=0)

    def would_last(self) -> bool:
        """Whether enough workers are free that a spare is unlikely to be dropped for the next request."""
        return len(self._roster.free) > (median_low(self._followers) / 2 if self._followers else 0)

    def sent(self, call: Call) -> list[Call]:
        """Gives the optional calls to drop, because this one would have to share its hardware with them."""
        if call.optional and call.interruptible:
            self.optional[call] = None
        host = self._roster.hosts[call.worker.profile.hardware]
        crowded = len(host.running) > host.lanes
        return [self._drop(other) for other in host.running if other in self.optional] if crowded else []

    def ended(self, call: Call) -> None:
        self.optional.pop(call, None)
        self.giving_way.discard(call)
        self.unwanted.discard(call)

    def let_go(self, calls: Iterable[Call], now: float) -> None:
        """Notes those whose answers are all given. One that is about to end is spared the message."""
        for call in calls:
            needed = call.purpose == Purpose.AUDIT or any(piece.wanted for piece in call.pieces)
            if call.interruptible and not (needed or call.dropped):
                ending = call.due_at - now < NIMBLE * call.worker.speed.seconds
                self.unwanted.put(call, call.late_at if ending else now)

    def due(self, workers_wanted: int, now: float) -> list[Call]:
        """The unwanted calls, and optional ones, newest first, until so many workers are about to be free."""
        self.giving_way.take(now)
        calls = list(map(self._drop, self.unwanted.take(now)))
        optional = (call for call in reversed(self.optional) if not _stands_in(call, now))
        for call in list(islice(optional, max(workers_wanted - len(self.giving_way), 0))):
            self.giving_way.put(call, now + 3 * (NIMBLE * call.expected + JITTER))
            calls.append(self._drop(call))
        return calls

    def _drop(self, call: Call) -> Call:
        call.dropped = True
        self.optional.pop(call, None)
        self.unwanted.discard(call)
        return call


def _stands_in(call: Call, now: float) -> bool:
    """A spare has become real work once an input of it has no exact read on time."""
    items = (item for piece in call.pieces for item in piece.items if item.open)
    covered = (any(piece.source and now < other.late_at for piece, other in item.reads) for item in items)
    return call.purpose == Purpose.SPARE and not all(covered)
