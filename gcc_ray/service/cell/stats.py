"""What a cell counts, and what it gives another for the status of the whole service."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from time import monotonic, time

from gcc_ray.errors import InputFailedError, TimedOutError
from gcc_ray.histogram import Histogram
from gcc_ray.scheduling import Answer, Outcome
from gcc_ray.wire import RECENT_REQUESTS, CellStatus, CoordinatorStatus, Counters, Served, WorkerStatus

# The most requests, and the most seconds, that count as recent.
RECENT = RECENT_REQUESTS, 60


@dataclass
class Stats:
    """Latencies by route and status, and named deadlines that were met (True) and missed.

    No coordinator counts the `repeats` of a file in a request. It has `inherited` the counts of cells that left.
    """

    latencies: dict[tuple[str, int], Histogram] = field(default_factory=lambda: defaultdict(Histogram))
    deadlines: Counter[bool] = field(default_factory=Counter)
    repeats: Counter[bool | None] = field(default_factory=Counter)
    last_served: float = 0
    inherited: Counters = field(default_factory=Counters)
    _recent: deque[tuple[float, float, float | None, list[bool | None]]] = field(
        default_factory=lambda: deque(maxlen=RECENT[0])
    )

    def served(self, arrival: float, deadline: float | None, outcomes: Sequence[Outcome], late: bool) -> None:
        now, self.last_served = monotonic(), time()
        if deadline:
            self.deadlines[not late] += 1
        self._recent.append((now, now - arrival, deadline, _kinds(outcomes)))

    def repeated(self, outcomes: Sequence[Outcome]) -> None:
        """A file that cannot be decoded is not among the images that the counters know."""
        self.repeats.update(
            _kinds([o for o in outcomes if isinstance(o, Answer | InputFailedError | TimedOutError)])
        )

    def inherit(self, counters: Counters) -> None:
        self.inherited = total([self.inherited, counters])

    def add_to(self, counters: Counters) -> None:
        counters.on_time, counters.late = self.deadlines[True], self.deadlines[False]
        counters.exact += self.repeats[True]
        counters.recovered += self.repeats[False]
        counters.failed += self.repeats[None]

    def recent(self) -> list[Served]:
        now = monotonic()
        return [
            Served(
                age_s=round(now - ended, 3),
                ms=round(1000 * seconds, 1),
                deadline_ms=deadline and 1000 * deadline,
                exact=kinds.count(True),
                recovered=kinds.count(False),
                failed=kinds.count(None),
            )
            for ended, seconds, deadline, kinds in self._recent
            if now - ended < RECENT[1]
        ]


def total(parts: Sequence[Counters]) -> Counters:
    return Counters(**{name: sum(getattr(part, name) for part in parts) for name in Counters.model_fields})


def _kinds(outcomes: Sequence[Outcome]) -> list[bool | None]:
    """Exact (True), recovered (False) or failed."""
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
    recent: list[Served]
    last_served: float

    @property
    def totals(self) -> Counters:
        return total([self.status.counters, self.inherited])
