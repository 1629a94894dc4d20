"""The rule that says what a free worker does next."""

from collections.abc import Callable

from gcc_ray.codes import Code
from gcc_ray.scheduling.audit import Audit
from gcc_ray.scheduling.blame import Blame
from gcc_ray.scheduling.board import Board
from gcc_ray.scheduling.dropping import Dropper
from gcc_ray.scheduling.hedging import Hedger
from gcc_ray.scheduling.ladder import Ladder
from gcc_ray.scheduling.line import Taken
from gcc_ray.scheduling.pool import Pool
from gcc_ray.scheduling.queueing import Queue
from gcc_ray.scheduling.records import Item, Piece, Policy, Stage, Task, Worker
from gcc_ray.scheduling.refining import refinement
from gcc_ray.scheduling.rescuing import rescue
from gcc_ray.scheduling.sampling import Sampler
from gcc_ray.scheduling.sizing import Sizer
from gcc_ray.scheduling.spares import Spares
from gcc_ray.scheduling.twinning import TwinWatch


class Dispatcher:
    def __init__(
        self, pool: Pool, policy: Policy, audit: Audit | None, encode: Callable[[Taken], list[Piece]]
    ) -> None:
        self.pool, self.board, self.blame, self.dropper = pool, Board(), Blame(pool), Dropper(pool)
        self.twin = TwinWatch(pool, audit)
        self.ladder = Ladder(pool.times, audit, policy, self.twin)
        self.sizer = Sizer(pool, self.ladder, policy)
        self.queue = Queue(pool, self.ladder, self.sizer, policy, encode)
        self.hedger = Hedger(pool, self.sizer, policy)
        self.spares, self.sampler = Spares(pool), Sampler(audit, self.ladder, pool.times)

    def next_task(self, worker: Worker, code: Code, now: float) -> Task | None:
        """The first of these that there is. It may go to another worker that is as free, and better placed."""
        task = (
            self.blame.trial(self.board[Stage.LOST], now)
            or rescue(worker, self._innocent(Stage.LOST, now), self.pool, self.sizer, now)
            or (self.sampler.starved and self.queue.can_afford_a_call(now) and self.sampler.task(worker))
            or self.queue.task(worker, code, now)
            or self.hedger.task(worker, self._innocent(Stage.LATE, now), now)
        )
        if task or self.workers_wanted() or not self.dropper.delays_nobody(worker):
            return task
        # The rest is optional, and is dropped as soon as any of the above wants its worker.
        return (
            refinement(worker, self.board[Stage.ROUGH], self.pool.times, self.ladder, now)
            or (self.dropper.would_last() and self.spares.task(worker, now))
            or self.sampler.task(worker)
            or self.pool.check(worker, now)
        )

    def workers_wanted(self) -> int:
        """By the work that is not optional."""
        return (
            len(self.board[Stage.LOST])
            + len(self.queue)
            + self.hedger.affordable(len(self.board[Stage.LATE]))
        )

    def _innocent(self, stage: Stage, now: float) -> list[Item]:
        items = self.board[stage]
        return self.blame.safe((item for item in items if not item.suspicion), now) if items else []
