"""With time left over, the least sure of the small reads are done again exactly."""

from collections.abc import Iterable
from itertools import islice

from gcc_ray.scheduling.ladder import Ladder
from gcc_ray.scheduling.records import Item, Piece, Purpose, Task, Worker
from gcc_ray.scheduling.timing import Times

# Items to choose from, oldest first. Looking at all would cost more the longer the burst.
CHOICE = 256


def refinement(
    worker: Worker, rough: Iterable[Item], times: Times, ladder: Ladder, now: float
) -> Task | None:
    ends = now + times.late(worker.speed.seconds)
    in_time = (item for item in islice(rough, CHOICE) if ends <= item.deadline)
    item = min(in_time, key=ladder.sureness, default=None)
    return Task(worker, Purpose.REFINEMENT, [Piece([item])], optional=True) if item else None
