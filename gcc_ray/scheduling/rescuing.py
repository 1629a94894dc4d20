"""Second tries that no budget limits, for inputs that would otherwise have no answer in time."""

from gcc_ray.scheduling.placement import place
from gcc_ray.scheduling.pool import Pool
from gcc_ray.scheduling.records import Item, Piece, Purpose, Task, Worker
from gcc_ray.scheduling.requests import name_of
from gcc_ray.scheduling.review import cushion
from gcc_ray.scheduling.sizing import Due, Sizer


def rescue(worker: Worker, lost: list[Item], pool: Pool, sizer: Sizer, now: float) -> Task | None:
    """The best read that still ends by the deadline: the exact one if there is time."""
    if not lost:
        return None
    lost = sorted(lost, key=lambda item: item.deadline)
    line = [_due(item) for item in lost]
    if sizer.should_pass(worker, line, now):
        return None
    rung = sizer.rung(worker, line, now)
    depth = sizer.depth(worker, name_of(rung), len(lost), now, sizer.limit(worker, line, name_of(rung), now))
    pieces = [Piece([item], rung) for item in lost if item.may_shrink or not rung][:depth]
    return Task(place(pieces, pool.roster.peers(worker)), Purpose.RESCUE, pieces)


def _due(item: Item) -> Due:
    target = min(item.deadline_of(request) - cushion(request) / 2 for request, _ in item.waiters)
    return Due(1, target, item.deadline, item.may_shrink)
