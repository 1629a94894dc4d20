"""Abandons calls when nobody needs their answers, or when real work needs their workers."""

from collections import deque
from collections.abc import Iterable
from itertools import islice

from gcc_ray.scheduling.state import Call, Purpose, Worker
from gcc_ray.scheduling.timers import Timers
from gcc_ray.scheduling.workers.pool import Pool

# A worker that drops a call within this share of it, on average, delays nobody by doing optional work.
MAX_CANCEL_DELAY = 0.15
# The recent arrivals that are kept, to tell how closely requests follow one another.
HISTORY = 100


class Canceller:
    """Chooses the calls to drop.

    - `optional`: the running calls that give way to other work, oldest first.
    - `preempted`: the calls that were dropped for other work, until their workers should be free.
    - `unwanted`: the calls whose answers have all been given, until they are to be dropped.
    """

    def __init__(self, pool: Pool) -> None:
        self.optional: dict[Call, None] = {}
        self.preempted: Timers[Call] = Timers()
        self.unwanted: Timers[Call] = Timers()
        self._times, self._availability = pool.times, pool.availability
        self._arrivals: deque[tuple[float, int]] = deque(maxlen=HISTORY)

    def arrived(self, inputs: int, now: float) -> None:
        self._arrivals.append((now, inputs))

    def is_preemptible(self, worker: Worker) -> bool:
        """Whether dropping a call would free its worker much sooner. A GPU's call ends before it hears."""
        reaction, seconds = worker.profile.reaction, self._times.seconds(worker.speed)
        return (
            reaction is not None
            and reaction <= MAX_CANCEL_DELAY
            and self._times.trip.high < MAX_CANCEL_DELAY * seconds
        )

    def delays_nobody(self, worker: Worker) -> bool:
        """Whether a worker may take optional work.

        One whose calls cannot be dropped in time must leave enough others free for the largest recent burst, which is
        the most inputs that arrived within one service time after a request.
        """
        if worker in self._availability.crowded:
            return False
        if self.is_preemptible(worker):
            return True
        window: deque[tuple[float, int]] = deque()
        inputs = 0
        for arrival in self._arrivals:
            window.append(arrival)
            inputs += arrival[1]
            while window[0][0] < arrival[0] - self._times.service_time:
                inputs -= window.popleft()[1]
            if inputs - window[0][1] >= len(self._availability.free):
                return False
        return True

    def sent(self, call: Call) -> list[Call]:
        """Notes a call, and returns the optional calls to drop because they share its hardware."""
        if call.optional:
            self.optional[call] = None
        host = self._availability.hosts[call.worker.profile.hardware]
        crowded = len(host.running) > host.lanes
        return [self._drop(other) for other in host.running if other in self.optional] if crowded else []

    def ended(self, call: Call) -> None:
        self.optional.pop(call, None)
        self.preempted.discard(call)
        self.unwanted.discard(call)

    def let_go(self, calls: Iterable[Call], now: float) -> None:
        """Marks the calls whose answers are all given as unwanted. One that is about to end is left to finish."""
        for call in calls:
            needed = call.purpose == Purpose.AUDIT or any(piece.wanted for piece in call.pieces)
            if not (needed or call.dropped) and (call.interruptible or call is not call.worker.call):
                ending = call.due_at - now < self._delay(call)
                self.unwanted.put(call, call.late_at if ending else now)

    def due(self, workers_wanted: int, now: float) -> list[Call]:
        """The calls to drop now.

        Those are the unwanted ones, and then optional ones, newest first, until enough workers are about to be free.
        """
        self.preempted.take(now)
        calls = list(map(self._drop, self.unwanted.take(now)))
        optional = (call for call in reversed(self.optional) if not _stands_in(call, now))
        for call in list(islice(optional, max(workers_wanted - len(self.preempted), 0))):
            self.preempted.put(call, now + 2 * self._delay(call))
            calls.append(self._drop(call))
        return calls

    def _delay(self, call: Call) -> float:
        """The seconds from dropping a call until its worker is free."""
        return MAX_CANCEL_DELAY * call.expected + self._times.trip.high

    def _drop(self, call: Call) -> Call:
        call.dropped = True
        self.optional.pop(call, None)
        self.unwanted.discard(call)
        return call


def _stands_in(call: Call, now: float) -> bool:
    """Whether a spare has become real work, because one of its inputs has no exact read that is on time."""
    items = (item for piece in call.pieces for item in piece.items if item.open)
    covered = (any(piece.source and now < other.late_at for piece, other in item.reads) for item in items)
    return call.purpose == Purpose.SPARE and not all(covered)
