"""How large a read and how deep a batch a worker takes from a line of inputs that have deadlines."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from math import ceil, inf
from typing import NamedTuple

from gcc_ray.codes.base import Rung
from gcc_ray.scheduling.ladder import Ladder
from gcc_ray.scheduling.pool import Pool
from gcc_ray.scheduling.records import Policy, Worker
from gcc_ray.scheduling.requests import EXACT, name_of

# Places in a line at which its forecast is checked. Checking all would cost more the longer the line.
CHECKPOINTS = 6
# A deadline that no read can meet gets the largest one that takes at most this share of the exact one's time.
WHEN_LATE = 0.6
# A free worker waits for busy ones only if they would take at most this share of its time.
CLEARLY_SOONER = 0.85


class Due(NamedTuple):
    """Inputs in a line. They should be read by `target`, and must be by `deadline`."""

    inputs: float
    target: float = inf
    deadline: float = inf
    may_shrink: bool = False


class Sizer:
    def __init__(self, pool: Pool, ladder: Ladder, policy: Policy) -> None:
        self._times, self._roster, self._ladder = pool.times, pool.roster, ladder
        self._batch = policy.worker_batch

    def rung(self, worker: Worker, line: Sequence[Due], now: float) -> Rung | None:
        """For the head of the line: the largest read at which all of the line would meet its targets."""
        head, rungs = line[0], self._ladder.rungs
        if not head.may_shrink or len(rungs) == 1:
            return None
        soonest = now + self._times.seconds(worker.speed, name_of(rungs[-1]))
        if head.deadline < soonest:
            quick = [
                r
                for r in rungs
                if self._times.seconds(worker.speed, name_of(r)) <= WHEN_LATE * worker.speed.seconds
            ]
            rungs = quick or rungs[-1:]
        checks = _checkpoints(line, soonest)
        for rung in rungs[:-1]:
            read = name_of(rung)
            ends = now + self._times.seconds(worker.speed, read)
            if (head.deadline < soonest or ends <= head.target) and all(
                self._roster.can_read(small + exact * self._dearer(read), read, now, target)
                for small, exact, target in checks
            ):
                return rung
        return rungs[-1]

    def depth(self, worker: Worker, read: str, waiting: int, now: float, by: float) -> int:
        """How many of the inputs that wait to take: none that another worker would finish sooner, and no
        more than end `by` then. The more of a call's time is fixed, the less a deadline may cut it short:
        shallow calls would leave the pool ever further behind.
        """
        most = max(1, min(waiting, worker.batch_limit or self._batch))

        def enough(depth: int) -> bool:
            almost_another = self._times.seconds(worker.speed, read, depth + 0.9)
            return self._roster.can_read(waiting, read, now, now + almost_another)

        share = 1 + bisect_left(range(1, most), True, key=enough)
        in_time = min(share, self._times.inputs(worker.speed, read, by - now))
        return max(1, in_time, round(share * self._times.fixed))

    def limit(self, worker: Worker, line: Sequence[Due], read: str, now: float) -> float:
        """When a call for the head of the line should end: by its target, unless the line is behind, and
        needs deep batches more than it needs margins.
        """
        soonest = now + self._times.seconds(worker.speed, read)
        inputs = sum(due.inputs for due in line)
        if soonest <= line[0].target and self._roster.can_read(inputs, read, now, line[-1].target):
            return line[0].target
        return next(((due.target + due.deadline) / 2 for due in line if due.deadline >= soonest), inf)

    def should_pass(self, worker: Worker, line: Sequence[Due], now: float) -> bool:
        """Whether a slow worker leaves the line to those that are about to be free, and would do better."""
        waiting, ends = sum(due.inputs for due in line), now + CLEARLY_SOONER * worker.speed.seconds
        return self._roster.can_read(waiting, EXACT, now, min(ends, line[0].target), busy_only=True)

    def can_meet(self, line: Iterable[Due], now: float, by: float) -> bool:
        """Whether the quickest reads would get through a line `by` then."""
        read = name_of(self._ladder.rungs[-1])
        inputs = sum(due.inputs * (1 if due.may_shrink else self._dearer(read)) for due in line)
        return self._roster.can_read(inputs, read, now, by)

    def alone(self, inputs: int, rung: Rung | None) -> float:
        """The seconds that so many inputs would take on an idle pool."""
        batches, rest = divmod(ceil(inputs / max(len(self._roster), 1)), self._batch)
        full, last = (self._times.seconds(self._times.typical, name_of(rung), n) for n in (self._batch, rest))
        return batches * full + (last if rest else 0)

    def _dearer(self, read: str) -> float:
        """How many such reads an exact one counts as."""
        exact, small = (self._times.seconds(self._times.typical, r, self._batch) for r in (EXACT, read))
        return exact / small


def _checkpoints(line: Sequence[Due], soonest: float) -> list[tuple[float, float, float]]:
    """(inputs that may shrink, inputs that may not, target) up to a few places. A lost cause sets no target."""
    small = exact = 0.0
    sums: dict[float, tuple[float, float, float]] = {}
    for due in line:
        small, exact = (small + due.inputs, exact) if due.may_shrink else (small, exact + due.inputs)
        if due.deadline >= soonest:
            sums[due.target] = small, exact, due.target
    checks = list(sums.values())
    return checks[:: -max(1, len(checks) // CHECKPOINTS)]
