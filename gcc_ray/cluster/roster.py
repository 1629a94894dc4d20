"""Starts, drains and stops a coordinator's workers, as its scheduler and the cells' assignment say."""

import asyncio
from collections.abc import Callable, Sequence
from math import inf
from time import monotonic

from gcc_ray.cluster.assignment import Assignment
from gcc_ray.cluster.executor import Executor
from gcc_ray.cluster.loader import Loader
from gcc_ray.cluster.manager import Handle, WorkerManager
from gcc_ray.cluster.reporting import worker_status
from gcc_ray.cluster.worker_log import WorkerLog
from gcc_ray.display.logs import LogEvent
from gcc_ray.errors import GCCRayError, one_line
from gcc_ray.scheduling import (
    Ballot,
    Draining,
    Event,
    Failed,
    Health,
    PeersVoted,
    Resized,
    Scheduler,
    Started,
    Worker,
)
from gcc_ray.wire import WorkerStatus


class Roster:
    """The workers that a coordinator has. The scheduler knows each as a `Worker`, and the other cells by its number.

    - `share`: the number of workers that it should have.
    - `open`: whether it has a share, or workers whose nodes are being drained.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        manager: WorkerManager,
        executor: Executor,
        log: Callable[[LogEvent], None],
        on_event: Callable[[Event], None],
    ) -> None:
        self.share, self.open = 0, False
        self._pool, self._on_event = scheduler.pool, on_event
        self._manager, self._executor = manager, executor
        self._log = WorkerLog(scheduler, self.number, log)
        self.loader = Loader(executor, manager, scheduler, self._log, on_event)
        self._starting: dict[Worker, asyncio.Task[None]] = {}
        self._ballots: Sequence[Ballot] = ()

    def start(self, worker: Worker) -> None:
        self._starting[worker] = asyncio.create_task(self._start(worker))

    async def _start(self, worker: Worker) -> None:
        try:
            info = await self.loader.load(worker)
        except Exception as error:  # Of any kind, or the place would stay empty for ever.
            self._on_event(Failed(worker, str(error) if isinstance(error, GCCRayError) else one_line(error)))
        else:
            self.add_ballots(self._ballots)  # It may just have voted in another pool.
            self._on_event(Started(worker, info.profile))
            ahead = self._manager.owner.first and not worker.restarts and worker.id < self.share
            handle = self._executor.handles[worker]
            self._log.ready(handle, info, new=ahead or handle.new)

    def stop(self, worker: Worker) -> None:
        if task := self._starting.pop(worker, None):
            task.cancel()
        vacant, replaced = worker not in self._executor.placed, worker.id in self._pool.workers
        self._executor.stop(worker, for_good=replaced)
        if replaced:
            self._log.replaced(self._executor.handles.get(worker), worker.cause)
        elif last := self._executor.handles.pop(worker, None):
            self._log.left(last, for_lack_of_room=vacant and not self._executor.job.demand.most)

    def number(self, worker: Worker) -> int:
        return self._executor.handles[worker].number

    def hold(self, assignment: Assignment, needed: bool) -> None:
        """Gets the workers that are assigned to it. Its others end their calls, and are let go.

        `needed` says whether the coordinator has requests in flight.
        """
        manager = self._manager
        own = {number for number, holder in assignment.items() if holder == manager.owner.name}
        if own or not needed:
            manager.assigned = own
        else:  # It takes no more requests, and keeps its last workers until it has answered those that it has.
            manager.assigned &= assignment.keys()
        self._apply_drain_notices()
        for worker, handle in self._running():
            if handle.number not in manager.assigned and not handle.draining:
                handle.draining = handle.needless = handle.number not in assignment
                self._on_event(Draining(worker, -inf))
        self.share = len(own)
        self.open = bool(own or manager.draining)
        size = len(manager.assigned.difference(manager.draining))
        self._on_event(Resized(size, manager.size, manager.others.serving))
        self._log.changes()

    def sees_out_notices(self, until: float) -> bool:
        """Whether it has workers on nodes that are being drained. They stop at `until` at the latest."""
        self._apply_drain_notices()
        for worker in list(self._pool.draining):
            self._on_event(Draining(worker, until))
        return bool(self._pool.draining)

    def _apply_drain_notices(self) -> None:
        for worker, handle in self._running():
            gone_at = self._manager.gone_at(handle.placement.node) if handle.placement else None
            if gone_at is not None:
                if not handle.draining:
                    self._log.draining(handle, gone_at)
                handle.draining = True
                self._on_event(Draining(worker, gone_at))

    def _running(self) -> list[tuple[Worker, Handle]]:
        """The workers that have a process, and are not being replaced."""
        executor = self._executor
        return [(w, executor.handles[w]) for w in executor.placed if w.state != Health.RESTARTING]

    def add_ballots(self, ballots: Sequence[Ballot]) -> None:
        """Takes in the other coordinators' votes on which workers answer correctly."""
        self._ballots, own = ballots, self._manager.handles
        self._on_event(
            PeersVoted([Ballot(b.fingerprint, [n for n in b.voters if n not in own]) for b in ballots])
        )

    def ballots(self) -> list[Ballot]:
        groups = (
            Ballot(group.fingerprint, [self.number(w) for w in group.members if isinstance(w, Worker)])
            for group in self._pool.consensus.groups
        )
        return [ballot for ballot in groups if ballot.voters]

    async def leave(self, for_good: bool) -> None:
        """Kills its workers, or else leaves them for another coordinator."""
        for task in self._starting.values():
            task.cancel()
        for worker in self._pool.workers.values():
            self._executor.stop(worker, for_good)
        await asyncio.gather(*self._starting.values(), return_exceptions=True)
        await self._manager.settle()

    def statuses(self) -> list[WorkerStatus]:
        executor, now = self._executor, monotonic()
        known = {
            self.number(worker): worker
            for worker in self._pool.workers.values()
            if worker in executor.handles
        }
        unplaced = (
            number for number, handle in self._manager.handles.items() if handle.new and not handle.placement
        )
        waiting = dict.fromkeys(unplaced, Worker(0, Health.STARTING))
        return [
            worker_status(number, worker, executor, self._pool, now)
            for number, worker in (waiting | known).items()
        ]
