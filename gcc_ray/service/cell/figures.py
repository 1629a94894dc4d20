"""What a cell counts, and what it gives another for the status of the whole service."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from gcc_ray.histogram import Histogram
from gcc_ray.wire import CellStatus, CoordinatorStatus, WorkerStatus


@dataclass
class Tally:
    """Latencies by route and status, and named deadlines that were met (True) and missed."""

    latencies: dict[tuple[str, int], Histogram] = field(default_factory=lambda: defaultdict(Histogram))
    deadlines: Counter[bool] = field(default_factory=Counter)


@dataclass(frozen=True)
class Snapshot:
    cell: CellStatus
    coordinates: bool
    status: CoordinatorStatus
    workers: list[WorkerStatus]
    workers_lost: int
    latencies: dict[tuple[str, int], Histogram]
