"""What a cell counts, and what it gives another for the status of the whole service."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import monotonic, time

from gcc_ray.cell.minute import SPAN, Minute, Second
from gcc_ray.cell.request_log import RequestLog
from gcc_ray.cell.shadow import Comparison
from gcc_ray.cell.timeline import Ended
from gcc_ray.display.logs import LogEvent
from gcc_ray.errors import InputFailedError, TimedOutError
from gcc_ray.histogram import Histogram
from gcc_ray.outputs import Output
from gcc_ray.scheduling import Answer, Outcome
from gcc_ray.wire import CellStatus, CoordinatorStatus, Counters, Served, WorkerStatus

# The status lists this many of the latest requests.
MOST_RECENT = 200
# It also lists this many late requests from before those.
MOST_LATE = 100
# A cell counts so many top labels apart. They are the first that it gives, and so mostly the commonest.
MOST_LABELS = 100


class Stats:
    """A cell's counts of the requests that came to it, and the latest of them.

    - `latencies`: the requests' durations, by route and status.
    - `timed`: the durations of the answered requests that had a deadline.
    - `callers`: the number of requests, by token and status.
    - `outcomes`: by token, its images that were exact or recovered, its deadlines that were met or missed, and its
      refusals by their codes.
    - `top_labels`: the number of answers, by their best label. None stands for all labels beyond the most.
    - `comparison`: for a candidate, how its answers compare with the served model's.
    - `inherited`: the counts of cells that have left.
    - `last_served`: when the last request ended, by the wall clock.
    """

    def __init__(self, log: Callable[[LogEvent], None]) -> None:
        self.latencies: dict[tuple[str, int], Histogram] = defaultdict(Histogram)
        self.timed = Histogram()
        self.callers = Counter[tuple[str, int]]()
        self.outcomes = Counter[tuple[str, str]]()
        self.top_labels = Counter[str | None]()
        self.comparison = Comparison()
        self.inherited = Counters()
        self.last_served = 0.0
        self.minute = Minute()
        self._on_time = self._late = 0
        self._repeats = Counter[str]()
        self._log = RequestLog(log)
        self._recent: deque[Ended] = deque(maxlen=MOST_RECENT)
        self._earlier_late: deque[Ended] = deque(maxlen=MOST_LATE)

    def ended(self, request: Ended) -> None:
        timeline = request.timeline
        self.latencies[request.route, request.status].observe(request.seconds)
        self._log.note(request)
        if request.caller:
            self._count_for(request.caller, request)
        if request.status == 401:  # A stranger must not push the callers' requests out of the status.
            return
        if len(self._recent) == MOST_RECENT and self._recent[0].missed:
            self._earlier_late.append(self._recent[0])
        self._recent.append(request)
        self.minute.count(request)
        self.last_served = time()
        if timeline.deadline and request.status != 499:
            if timeline.late:
                self._late += 1
            else:
                self._on_time += 1
            if request.status == 200 and not timeline.bulk:
                self.timed.observe(request.seconds)

    def _count_for(self, caller: str, request: Ended) -> None:
        self.callers[caller, request.status] += 1
        exact, recovered, _ = request.images()
        self.outcomes[caller, "exact"] += exact
        self.outcomes[caller, "recovered"] += recovered
        if request.timeline.deadline and request.status != 499:
            self.outcomes[caller, "late" if request.timeline.late else "on_time"] += 1
        if request.status == 429 and request.error:
            self.outcomes[caller, request.error.code] += 1

    def labelled(self, output: Output, outcomes: Sequence[Outcome]) -> None:
        """Counts the answers' best labels."""
        for answer in outcomes:
            if isinstance(answer, Answer) and (label := output.label(answer)) is not None:
                known = label in self.top_labels or len(self.top_labels) < MOST_LABELS
                self.top_labels[label if known else None] += 1

    def repeated(self, outcomes: Sequence[Outcome]) -> None:
        """Counts the outcomes of a request's repeated files, which no coordinator sees.

        Those that cannot be decoded are left out, as everywhere in the counters.
        """
        for outcome in outcomes:
            if isinstance(outcome, Answer):
                self._repeats["exact" if outcome.exact else "recovered"] += 1
            elif isinstance(outcome, InputFailedError | TimedOutError):
                self._repeats["failed"] += 1

    def inherit(self, counters: Counters, seconds: Sequence[Second]) -> None:
        self.inherited = total([self.inherited, counters])
        self.minute.inherit(seconds, monotonic())

    def add_to(self, counters: Counters) -> None:
        """Completes a coordinator's counters with what only the cell knows."""
        counters.on_time, counters.late = self._on_time, self._late
        counters.unavailable = sum(
            sum(h.counts) for (_, status), h in self.latencies.items() if status == 503
        )
        counters.unlogged = self._log.left_out
        counters.exact += self._repeats["exact"]
        counters.recovered += self._repeats["recovered"]
        counters.failed += self._repeats["failed"]

    def recent(self) -> list[Served]:
        """The latest requests of the last minute, and the latest late ones before those."""
        now, kept = monotonic(), (*self._earlier_late, *self._recent)
        return [request.served(now) for request in kept if now - request.at < SPAN]


def total(parts: Sequence[Counters]) -> Counters:
    sums = Counter[str]()
    for part in parts:
        sums.update(part.model_dump())
    return Counters(**sums)


@dataclass(frozen=True)
class Snapshot:
    """One cell's part of the status and the metrics, as it sends that to the cell that was asked."""

    cell: CellStatus
    coordinates: bool
    status: CoordinatorStatus
    workers: list[WorkerStatus]
    workers_lost: int
    inherited: Counters
    latencies: dict[tuple[str, int], Histogram]
    timed: Histogram
    callers: dict[tuple[str, int], int]
    outcomes: dict[tuple[str, str], int]
    work: dict[str, float]
    top_labels: dict[str | None, int]
    comparison: Comparison
    recent: list[Served]
    seconds: list[Second]
    last_served: float

    @property
    def totals(self) -> Counters:
        return total([self.status.counters, self.inherited])
