"""Spends a short pool's exact reads on the answers that are least likely to agree.

While the pool cannot read everything exactly, each input is first read cheaply. Its answer then waits, for as long as
its deadline allows, and the time that the first reads leave goes to the least sure of those that wait.
"""

from collections.abc import Callable
from heapq import nsmallest
from math import ceil, inf

import numpy as np

from gcc_ray.codes.base import Read
from gcc_ray.scheduling.quality.audit import Audit
from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.queue.batching import Batch
from gcc_ray.scheduling.queue.load import Load
from gcc_ray.scheduling.requests import EXACT, Request, name_of
from gcc_ray.scheduling.state import Call, Item, Piece, Purpose, Worker
from gcc_ray.scheduling.workers.latency import LEAN
from gcc_ray.scheduling.workers.pool import Pool

# Up to this load, a queue comes and goes by chance.
FULL = 1.08
# A deadline leaves time for two reads if it is this many times as long as both.
ROOM = 2.2
# It is a burst if reads must shrink though the head of the queue has waited for under this share of its time.
SUDDEN = 0.3
# Reading twice must be expected to leave at most this share of the disagreements that shrinking blindly would.
GAIN = 0.9
# The share of the pool's remaining time that second reads can really use, since calls never fit perfectly.
USABLE = 0.9


class SecondReads:
    """Chooses which of one caller's cheap answers are read again exactly, within its `share` of the pool.

    - `read`: the first read of every input while reading twice pays, and otherwise None.
    """

    def __init__(self, pool: Pool, ladder: Ladder, audit: Audit | None, share: Callable[[], float]) -> None:
        self.read: Read | None = None
        self._times, self._availability, self._ladder, self._audit = (
            pool.times,
            pool.availability,
            ladder,
            audit,
        )
        self._waiting: dict[Item, float] = {}  # With the chance that each agrees.
        self._load = Load(pool, share)
        # The work that the pool has time for, in exact reads for each input. It is None until reads must shrink.
        self._allowance: float | None = None

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def arrived(self, inputs: int, now: float) -> None:
        self._load.arrived(inputs, now)

    def batch(self, head: Item, blind: Batch, now: float) -> Batch | None:
        """The cheap first read to make, or None if the head of the queue is to be read only once.

        `blind` is the batch that the deadlines alone would choose.
        """
        if blind.rung and self._allowance is None:
            better = self._ladder.rungs[max(self._ladder.rungs.index(blind.rung) - 1, 0)]
            work = sum(self._times.work(name_of(rung)) for rung in (blind.rung, better)) / 2
            self._allowance = work if _waited(head.request, now) < SUDDEN else 1
            self._choose(now)
        if not (self.read and head.may_shrink and self._has_room(head.request, self.read)):
            return None
        return Batch(
            min(self.read, blind.rung, key=lambda rung: self._times.work(name_of(rung))), blind.depth
        )

    def hold(self, item: Item, now: float) -> None:
        """Keeps the answer of a cheap first read back, until an exact read could no longer begin in time."""
        if self.read and item.small and self._has_room(item.request, self.read):
            item.held_until = item.request.target - self._times.late(self._times.service_time)
            self._waiting[item] = item.small.expected_agreement or 0

    def forget(self, item: Item) -> None:
        self._waiting.pop(item, None)

    def call(self, worker: Worker, head: Request | None, now: float) -> Call | None:
        """A call of exact reads for the least sure answers that can still wait for them.

        An answer goes ahead of the queue only if its chance of disagreeing is above the share of its time that the
        queue's head has waited. So a burst of arrivals holds up only the second reads that are worth least.
        """
        if head and not self._has_room(head, self._ladder.rungs[-1]):
            return None
        times, waited = self._times, _waited(head, now) if head else 0
        worthy = [item for item, chance in self._waiting.items() if 1 - chance >= waited]
        begins = worker.calls[0].due_at - times.trip.median if worker.calls else now
        share = ceil(len(worthy) / max(len(self._availability), 1))
        depth = min(max(share, times.room(EXACT, 1)), times.batch(EXACT, LEAN), worker.batch_limit or inf)
        while worthy and depth >= 1:
            ends = begins + times.late(times.seconds(worker.speed, EXACT, depth))
            able = (item for item in worthy if now < item.held_until and ends <= item.request.target)
            if items := nsmallest(int(depth), able, key=self._waiting.__getitem__):
                for item in items:
                    del self._waiting[item]
                    item.held_until = -inf
                return Call(worker, Purpose.REFINEMENT, [Piece(Purpose.REFINEMENT, [item]) for item in items])
            depth //= 2
        return None

    def tick(self, queued: bool, now: float) -> None:
        if self._allowance is None and not self._waiting:
            return
        self._waiting = {item: chance for item, chance in self._waiting.items() if now < item.held_until}
        if not queued:
            self._allowance = 1 if self._allowance and self._load.at(now) > 1 else None
        self._choose(now)

    def _choose(self, now: float) -> None:
        """Chooses between reading twice and shrinking every input, by the disagreements that the audit expects."""
        self.read = None
        if self._allowance is None or not (audit := self._audit):
            return
        load = self._load.at(now)
        work = min(1 / load if load > FULL else 1, self._allowance)
        known = [
            rung for rung in reversed(self._ladder.rungs) if rung and audit.agreement(rung.name) is not None
        ]
        costs = [self._times.work(rung.name) for rung in known]
        blind = np.interp(work, [*costs, 1], [*(audit.disagreement_left(rung.name, 0) for rung in known), 0])
        left = {
            rung: audit.disagreement_left(rung.name, USABLE * (work - cost))
            for rung, cost in zip(known, costs, strict=True)
            if cost < work
        }
        if left and min(left.values()) < GAIN * blind:
            self.read = min(left, key=left.__getitem__)

    def _has_room(self, request: Request, read: Read | None) -> bool:
        """Whether a request's target leaves time for a cheap read and an exact one."""
        both = self._times.service_time + self._times.seconds(self._times.typical, name_of(read))
        return request.arrival + ROOM * both <= request.target < inf


def _waited(request: Request, now: float) -> float:
    """The share of its time that a realtime request has used."""
    return (now - request.arrival) / max(request.target - request.arrival, 1e-9)
