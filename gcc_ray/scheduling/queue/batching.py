"""Decides how large a read and how deep a batch a worker takes from a queue of inputs."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from math import ceil, inf
from typing import NamedTuple

from gcc_ray.codes.base import Read
from gcc_ray.scheduling.quality.reads import SAVING, Ladder
from gcc_ray.scheduling.requests import EXACT, name_of
from gcc_ray.scheduling.state import Worker
from gcc_ray.scheduling.workers.latency import LEAN
from gcc_ray.scheduling.workers.pool import Pool

# Places in a queue at which its forecast is checked. Checking all would cost more the longer the queue.
CHECKPOINTS = 6
# A free worker waits for busy ones only if they would take at most this share of its time.
CLEARLY_SOONER = 0.85
# Batches are at least deep enough for each worker to clear its part of the queue in this many calls.
ROUNDS = 2
# While the CPU is contended, inputs share calls that take this share of the tightest deadline.
SHARED_CALL = 0.42
# The most seconds of such a call.
LONGEST_SHARED = 0.12


class Run(NamedTuple):
    """Consecutive inputs in a queue that are due together.

    - `target`: when their first tries should be back.
    - `deadline`: when their answers must be given.
    - `inputs`: how many there are. A forecast may weigh them, so it need not be whole.
    - `may_shrink`: whether they may have a cheap read.
    """

    target: float = inf
    deadline: float = inf
    inputs: float = 1
    may_shrink: bool = False


class Batch(NamedTuple):
    """A call's read, which is None if it is exact, and its number of inputs."""

    rung: Read | None
    depth: int


class BatchSizer:
    """Chooses each call's read and depth, from the deadlines and the workers' speeds.

    - `fewest`: the fewest inputs that are worth the CPU that a call takes.
    """

    def __init__(self, pool: Pool, ladder: Ladder) -> None:
        self.fewest = 1
        self._times, self._availability, self._ladder = pool.times, pool.availability, ladder

    def weigh(self, contended: bool, tightest: float) -> None:
        """Sets `fewest`: calls are fuller while the CPU is contended, as far as the tightest deadline allows."""
        self.fewest = 1
        if contended:
            seconds = min(SHARED_CALL * tightest, LONGEST_SHARED)
            self.fewest = self._times.inputs(self._times.typical, EXACT, seconds)

    def batch(
        self, worker: Worker, queue: Sequence[Run], now: float, by: float = inf, clear_by: float = inf
    ) -> Batch | None:
        """The batch that a worker takes from the head of a queue, or None if it leaves the queue to quicker workers.

        The call should end `by` then. Its read shrinks if exact reads would miss the queue's targets, or would not
        have emptied the queue at `clear_by`.
        """
        waiting = sum(run.inputs for run in queue)
        begins = self._begins(worker, now)
        if self._should_pass(worker, queue[0], waiting, now, begins):
            return None
        rung = self._rung(worker, queue, now, begins, clear_by)
        depth = self.depth(worker, queue, now, by, rung)
        if not rung:
            return Batch(None, depth)
        # On a GPU's floor, a smaller read is no quicker.
        seconds = self._times.seconds(worker.speed, name_of(rung), depth)
        for better in self._ladder.rungs:
            if SAVING * self._times.seconds(worker.speed, name_of(better), depth) <= seconds:
                return Batch(better, depth)
        return Batch(rung, depth)

    def depth(self, worker: Worker, queue: Sequence[Run], now: float, by: float, rung: Read | None) -> int:
        """A batch's number of inputs: as many as end in time, but none that another worker would finish sooner."""
        read, begins = name_of(rung), self._begins(worker, now)
        times, waiting = self._times, round(sum(run.inputs for run in queue))
        most = max(1, min(waiting, times.batch(read), worker.batch_limit or waiting))
        least = min(max(times.room(read, 1), self._least(read, waiting)), most)
        soonest = begins + times.seconds(worker.speed, read, least)
        by = min([by, *(run.target for run in queue if run.deadline >= soonest)])
        most = max(least, min(most, times.inputs(worker.speed, read, by - begins)))

        def enough(depth: int) -> bool:
            almost_another = times.seconds(worker.speed, read, depth + 0.9)
            return self._availability.can_read(waiting, read, now, begins + almost_another)

        least = max(least, min(max(times.shallow(read), self.fewest), most))
        return least + bisect_left(range(least, most), True, key=enough)

    def can_meet(self, queue: Iterable[Run], now: float, by: float) -> bool:
        """Whether the quickest reads would get through a queue `by` then."""
        read = name_of(self._ladder.rungs[-1])
        inputs = sum(run.inputs * (1 if run.may_shrink else 1 / self._times.work(read)) for run in queue)
        return self._availability.can_read(inputs, read, now, by, self._least(read, inputs))

    def alone(self, inputs: int, rung: Read | None) -> float:
        """The seconds that so many inputs would take on an idle pool."""
        times, read = self._times, name_of(rung)
        batches, rest = divmod(ceil(inputs / max(len(self._availability), 1)), batch := times.batch(read))
        seconds = times.seconds(times.typical, read, rest) if rest else 0
        return seconds + batches * times.seconds(times.typical, read, batch)

    def _should_pass(self, worker: Worker, head: Run, waiting: float, now: float, begins: float) -> bool:
        """Whether a slow worker leaves the queue to those that are about to be free, and would do better."""
        if self._availability.grade(worker) <= 0:
            return False
        seconds = self._times.seconds(worker.speed)
        if begins + seconds > head.target:
            return self._availability.can_read(waiting, EXACT, now, begins + seconds, busy_only=True) or (
                self._availability.can_read(1, EXACT, now, head.target, busy_only=True)
                and begins + self._times.seconds(worker.speed, name_of(self._ladder.rungs[-1])) > head.target
            )
        return self._availability.can_read(
            waiting, EXACT, now, begins + CLEARLY_SOONER * seconds, busy_only=True
        )

    def _rung(
        self, worker: Worker, queue: Sequence[Run], now: float, begins: float, clear_by: float
    ) -> Read | None:
        """The largest read for the head of the queue at which all of the queue would meet its targets."""
        head, rungs = queue[0], self._ladder.rungs
        waiting = sum(run.inputs for run in queue)
        if not head.may_shrink or len(rungs) == 1:
            return None
        soonest = begins + self._times.seconds(worker.speed, name_of(rungs[-1]))
        if head.deadline < soonest:
            return rungs[-1]
        checks = _checkpoints(queue, soonest)
        for rung in rungs[:-1]:
            read = name_of(rung)
            dearer, least = 1 / self._times.work(read), self._least(read, waiting)
            if not rung and clear_by < inf and not self._availability.can_read(waiting, read, now, clear_by):
                continue
            if begins + self._times.seconds(worker.speed, read, least) <= head.target and all(
                self._availability.can_read(small + exact * dearer, read, now, target, least)
                for small, exact, target in checks
            ):
                return rung
        return rungs[-1]

    def _begins(self, worker: Worker, now: float) -> float:
        """When a worker's next call would begin."""
        return worker.calls[0].due_at - self._times.trip.median if worker.calls else now

    def _least(self, read: str, waiting: float) -> int:
        """The fewest inputs that a deadline may cut a batch to.

        It grows with the queue, or the pool would never catch up.
        """
        return max(
            1, min(self._times.batch(read, LEAN), int(waiting / max(len(self._availability), 1) / ROUNDS))
        )


def _checkpoints(queue: Sequence[Run], soonest: float) -> list[tuple[float, float, float]]:
    """Picks a few places in the queue at which to check the forecast.

    Each is the inputs up to there that may shrink, those that may not, and the target there. A request that cannot be
    on time sets no target.
    """
    small = exact = 0.0
    sums: dict[float, tuple[float, float, float]] = {}
    for run in queue:
        if run.may_shrink:
            small += run.inputs
        else:
            exact += run.inputs
        if run.deadline >= soonest:
            sums[run.target] = small, exact, run.target
    checks = list(sums.values())
    return checks[:: -max(1, len(checks) // CHECKPOINTS)]
