"""What a cell counts, and what it gives another for the status of the whole service."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import monotonic, time

from gcc_ray.cell.minute import SPAN, Minute, Second
from gcc_ray.cell.request_log import RequestLog
from gcc_ray.cell.timeline import Ended
from gcc_ray.display.logs import LogEvent
from gcc_ray.errors import InputFailedError, TimedOutError
from gcc_ray.histogram import Histogram
from gcc_ray.scheduling import Answer, Outcome
from gcc_ray.wire import CellStatus, CoordinatorStatus, Counters, Served, WorkerStatus

# The most requests of the last minute that the status lists: the latest, and late ones from before those.
MOST_RECENT, MOST_LATE = 200, 100


class Stats:
    """A cell's counts of the requests that came to it, and the latest of them.

    `latencies` are by route and status, and `timed` has those of the answers that had a deadline. `callers` are by
    token and status. No coordinator counts the `repeats` of a file in a request. It has `inherited` the counts of
    cells that left.
    """

    def __init__(self, log: Callable[[LogEvent], None]) -> None:
        self.latencies: dict[tuple[str, int], Histogram] = defaultdict(Histogram)
        self.timed, self.inherited, self.last_served = Histogram(), Counters(), 0.0
        self.callers, self.repeats = Counter[tuple[str, int]](), Counter[bool | None]()
        self._deadlines, self._log = Counter[bool](), RequestLog(log)  # By whether they were met.
        self._recent: deque[Ended] = deque(maxlen=MOST_RECENT)
        self._earlier_late: deque[Ended] = deque(maxlen=MOST_LATE)
        self.minute = Minute()

    def ended(self, request: Ended) -> None:
        timeline = request.timeline
        self.latencies[request.route, request.status].observe(request.seconds)
        self._log.note(request)
        if request.caller:
            self.callers[request.caller, request.status] += 1
        if request.status == 401:  # A stranger must not push the callers' requests out of the status.
            return
        if len(self._recent) == MOST_RECENT and self._recent[0].missed:
            self._earlier_late.append(self._recent[0])
        self._recent.append(request)
        self.minute.count(request)
        self.last_served = time()
        if timeline.deadline and request.status != 499:
            self._deadlines[not timeline.late] += 1
            if request.status == 200 and not timeline.bulk:
                self.timed.observe(request.seconds)

    def repeated(self, outcomes: Sequence[Outcome]) -> None:
        """Counts the outcomes of a request's repeated files.

        Those that cannot be decoded are left out, as everywhere in the counters.
        """
        self.repeats.update(
            _kinds([o for o in outcomes if isinstance(o, Answer | InputFailedError | TimedOutError)])
        )

    def inherit(self, counters: Counters, seconds: Sequence[Second]) -> None:
        self.inherited = total([self.inherited, counters])
        self.minute.inherit(seconds, monotonic())

    def add_to(self, counters: Counters) -> None:
        counters.on_time, counters.late = self._deadlines[True], self._deadlines[False]
        counters.unavailable = sum(
            sum(h.counts) for (_, status), h in self.latencies.items() if status == 503
        )
        counters.unlogged = self._log.left_out
        counters.exact += self.repeats[True]
        counters.recovered += self.repeats[False]
        counters.failed += self.repeats[None]

    def recent(self) -> list[Served]:
        """The latest requests of the last minute, and the latest late ones before those."""
        now, kept = monotonic(), (*self._earlier_late, *self._recent)
        return [request.served(now) for request in kept if now - request.at < SPAN]


def total(parts: Sequence[Counters]) -> Counters:
    return Counters(**{name: sum(getattr(part, name) for part in parts) for name in Counters.model_fields})


def _kinds(outcomes: Sequence[Outcome]) -> list[bool | None]:
    """Classes each outcome as exact (True), recovered (False) or failed (None)."""
    return [outcome.exact if isinstance(outcome, Answer) else None for outcome in outcomes]


@dataclass(frozen=True)
class Snapshot:
    cell: CellStatus
    coordinates: bool
    status: CoordinatorStatus
    workers: list[WorkerStatus]
    workers_lost: int
    inherited: Counters
    latencies: dict[tuple[str, int], Histogram]
    timed: Histogram
    callers: dict[tuple[str, int], int]
    recent: list[Served]
    seconds: list[Second]
    last_served: float

    @property
    def totals(self) -> Counters:
        return total([self.status.counters, self.inherited])
