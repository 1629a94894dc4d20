"""What a cell counts, and what it gives another for the status of the whole service."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from time import monotonic, time

from gcc_ray.histogram import Histogram
from gcc_ray.scheduling import Answer, Outcome
from gcc_ray.wire import CellStatus, CoordinatorStatus, Served, WorkerStatus

# The most requests, and the most seconds, that count as recent.
RECENT = 200, 60


@dataclass
class Tally:
    """Latencies by route and status, and named deadlines that were met (True) and missed."""

    latencies: dict[tuple[str, int], Histogram] = field(default_factory=lambda: defaultdict(Histogram))
    deadlines: Counter[bool] = field(default_factory=Counter)
    last_served: float = 0
    _recent: deque[tuple[float, float, float | None, Counter[bool | None]]] = field(
        default_factory=lambda: deque(maxlen=RECENT[0])
    )

    def served(
        self, arrival: float, deadline: float | None, outcomes: Sequence[Outcome], refused: bool
    ) -> None:
        """A deadline of 0 only means "soon", and is neither met nor missed."""
        now, self.last_served = monotonic(), time()
        if deadline:
            self.deadlines[not refused and now - arrival <= deadline] += 1
        kinds = Counter(outcome.exact if isinstance(outcome, Answer) else None for outcome in outcomes)
        self._recent.append((now, now - arrival, deadline, kinds))

    def recent(self) -> list[Served]:
        now = monotonic()
        return [
            Served(
                age_s=round(now - ended, 3),
                ms=round(1000 * seconds, 1),
                deadline_ms=deadline and 1000 * deadline,
                exact=kinds[True],
                recovered=kinds[False],
                failed=kinds[None],
            )
            for ended, seconds, deadline, kinds in self._recent
            if now - ended < RECENT[1]
        ]


@dataclass(frozen=True)
class Snapshot:
    cell: CellStatus
    coordinates: bool
    status: CoordinatorStatus
    workers: list[WorkerStatus]
    workers_lost: int
    latencies: dict[tuple[str, int], Histogram]
    recent: list[Served]
    last_served: float
