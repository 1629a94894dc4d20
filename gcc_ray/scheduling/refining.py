"""With time left over, the least sure of the small reads are done again exactly."""

from collections.abc import Iterable
from itertools import islice

from gcc_ray.scheduling.records import Item, Piece, Purpose, Task, Worker
from gcc_ray.scheduling.timing import Times

# Items to choose from, oldest first. Looking at all would cost more the longer the burst.
CHOICE = 256


def refinement(worker: Worker, rough: Iterable[Item], times: Times, now: float) -> Task | None:
    ends = now + times.late(worker.speed.seconds)
    item = min((item for item in islice(rough, CHOICE) if ends <= item.deadline), key=_sureness, default=None)
    return Task(worker, Purpose.REFINEMENT, [Piece([item])], optional=True) if item else None


def _sureness(item: Item) -> float:
    """Until the audit has learnt better, the top score."""
    assert item.small
    return (
        float(item.small.output.max())
        if item.small.expected_agreement is None
        else item.small.expected_agreement
    )
