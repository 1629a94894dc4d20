"""Decides which inputs get their first try next, and by what read.

Under an elastic code, a request with a deadline is *realtime*: it is queued by that deadline, and its reads shrink
if they must. Every other request is *bulk*.
"""

from collections.abc import Callable
from functools import partial
from math import ceil, inf

from gcc_ray.codes import Code
from gcc_ray.scheduling.quality.agreements import Agreements
from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.queue.batching import BatchSizer, Run
from gcc_ray.scheduling.queue.load import Load
from gcc_ray.scheduling.queue.placement import apart, place
from gcc_ray.scheduling.queue.priority_queue import PriorityQueue, Taken
from gcc_ray.scheduling.queue.targets import Targets
from gcc_ray.scheduling.recovery.second_reads import SecondReads
from gcc_ray.scheduling.requests import EXACT, Request
from gcc_ray.scheduling.state import Call, Item, Piece, Policy, Purpose, Worker
from gcc_ray.scheduling.workers.pool import Pool

# The pool's time that bulk requests get while realtime ones wait too.
BULK_SHARE = 0.25
# While the CPU is contended, inputs wait for others to share their call. They wait until this share of a call's time
# has passed since the last call.
HOLD = 0.4
# They stop waiting when only this many calls' time is left before their target.
HOLD_RESERVE = 1.4
# The load is averaged over this many deadlines, so that a burst which fits within its own is no overload.
LASTING = 3
# In a lasting overload, the queue is kept to this share of the tightest deadline.
STANDING_QUEUE = 0.5
# It is never kept shorter than this many service times.
SHORTEST_QUEUE = 4


class Queue:
    """The inputs that wait for their first try: one queue of realtime requests, and one of bulk requests."""

    def __init__(
        self,
        pool: Pool,
        ladder: Ladder,
        sizer: BatchSizer,
        agreements: Agreements,
        second_reads: SecondReads,
        policy: Policy,
        encode: Callable[[Taken], list[Piece]],
    ) -> None:
        self.realtime = PriorityQueue(encode, policy.isolate)
        self.bulk = PriorityQueue(encode, policy.isolate)
        self._times, self._availability, self._sizer, self._load = (
            pool.times,
            pool.availability,
            sizer,
            Load(pool),
        )
        self._agreements, self._second_reads = agreements, second_reads
        self.targets = Targets(pool, ladder, sizer)
        self._sent_at = -inf
        self._owed = 0.0  # Seconds of the pool's time that are owed to bulk requests.

    def __len__(self) -> int:
        return len(self.realtime) + len(self.bulk)

    def add(self, request: Request, positions: range | list[int], code: Code, now: float) -> None:
        if is_realtime(request, code):
            request.target = self.targets.target(request, len(positions), self.realtime_runs, now)
        if request.target < inf:
            self._load.span = LASTING * min(self.targets.tightest(now), request.target - request.arrival)
            self._load.arrived(len(positions), now)
            self._second_reads.arrived(len(positions), now)
            self.realtime.add(request, positions)
        else:
            self.bulk.add(request, positions)

    def remove(self, request: Request) -> None:
        self.realtime.remove(request)
        self.bulk.remove(request)

    def purge(self) -> None:
        self.realtime.purge()
        self.bulk.purge()

    def call(self, worker: Worker, code: Code, now: float) -> Call | None:
        """The next call for a worker: first tries, or second reads while the head of the queue can wait for them."""
        call = self._second_read(worker, code, now) or self._first_tries(worker, code, now)
        if call:
            seconds = self._times.seconds(worker.speed, *call.shape)
            bulk = call.pieces[0].serves[0].request.target == inf
            earned = -seconds if bulk else seconds * BULK_SHARE / (1 - BULK_SHARE)
            self._owed = self._owed + earned if self.realtime and self.bulk else 0
        return call

    def _second_read(self, worker: Worker, code: Code, now: float) -> Call | None:
        if not self._second_reads or ((queue := self._queue()) is self.bulk):
            return None
        head = queue.front(1, code)[0].serves[0].request if queue else None
        return self._second_reads.call(worker, head, now)

    def _first_tries(self, worker: Worker, code: Code, now: float) -> Call | None:
        if not (queue := self._queue()) or self.held_until(code, now) < inf:
            return None
        head = queue.front(1, code)[0].serves[0]
        runs, by = self._runs(queue, head, code, now)
        clear_by = now + self._longest_wait(now) if queue is self.realtime else inf
        if not (batch := self._sizer.batch(worker, runs, now, by, clear_by)):
            return None
        self._sent_at = now
        if queue is self.realtime:
            batch = self._second_reads.batch(head, batch, now) or batch
        first_read = None
        if code.elastic and not batch.rung:
            depth_of = partial(self._sizer.depth, worker, runs, now, by)
            batch, first_read = self._agreements.batch(head, batch, depth_of, now)
        rung, depth = batch
        if code.n > code.k and not code.elastic:
            # Such a code is chosen so that no one call holds up a codeword, so its shards are spread.
            depth = min(depth, ceil(len(queue) / max(len(self._availability.free), 1)))

        def may_share(piece: Piece) -> bool:
            """Whether a piece may have the head's cheap read.

            A bulk request gets one only once its deadline has passed.
            """
            if first_read:
                return self._agreements.suits(piece, head)
            item = piece.items[0]
            return item.may_shrink and (queue is self.realtime or item.request is head.request)

        if not rung:
            pieces = taken = self._take(queue, depth, code)
        else:
            taken = queue.take(list(filter(may_share, queue.front(depth, code)))[:depth])
            pieces = [Piece(Purpose.ORIGINAL, piece.items, rung) for piece in taken]
            for item in (item for piece in taken for item in piece.items):
                item.first_read = first_read
        return Call(place(taken, self._availability.peers(worker)), Purpose.ORIGINAL, pieces)

    def _runs(self, queue: PriorityQueue, head: Item, code: Code, now: float) -> tuple[list[Run], float]:
        """The inputs that a batch is sized for, and the moment by which its call should end."""
        if queue is self.realtime:
            return self.realtime_runs(), inf
        shards = len(head.codeword.layout.required) / head.codeword.code.k
        hopeless = code.elastic and head.may_shrink and not head.request.asap and head.deadline < now
        run = Run(inf, head.deadline if hopeless else inf, len(queue.pieces) + queue.size * shards, hopeless)
        # A long call would keep the next realtime request waiting.
        return [run], now + (self.targets.tightest(now) - self._times.service_time) / 2

    def held_until(self, code: Code, now: float) -> float:
        """Until when realtime inputs wait for others to share their call. It is infinite if they do not wait."""
        fewest = self._sizer.fewest
        if not (self.realtime and self._availability.busy) or len(self) >= fewest:
            return inf
        target = self.realtime.front(1, code)[0].serves[0].request.target
        call = self._times.seconds(self._times.typical, EXACT, fewest)
        until = min(self._sent_at + HOLD * call, target - HOLD_RESERVE * call)
        return until if now < until else inf

    def _longest_wait(self, now: float) -> float:
        """The most seconds of exact reads that may be queued. Outside a lasting overload, only the deadlines count.

        In an overload, as many reads must shrink whether the queue is long or short. A queue that stood at its
        deadlines would leave no time for full batches, and any delay would force the smallest reads, or refusals.
        """
        # Second reads keep the queue short, and have a use for the rest of the time.
        if self._second_reads.read or self._load.at(now) < 1:
            return inf
        return max(STANDING_QUEUE * self.targets.tightest(now), SHORTEST_QUEUE * self._times.service_time)

    def take(self, room: int, code: Code) -> list[Piece]:
        """Takes the next few pieces, to fill the free room of a call."""
        return self._take(self._queue(), room, code)

    def can_afford_a_call(self, now: float) -> bool:
        """Whether the realtime requests would still be in time behind one more exact read."""
        runs = self.realtime_runs()
        return not runs or self._sizer.can_meet([Run(), *runs], now, runs[-1].target)

    def _take(self, queue: PriorityQueue, depth: int, code: Code) -> list[Piece]:
        """Takes up to `depth` pieces from the queue.

        An elastic code can retry, so it makes no extra call to keep neighbours apart.
        """
        if code.elastic:
            return queue.take(queue.front(depth, code)[:depth])
        return queue.take(apart(queue.front(2 * depth, code), depth, len(self._availability)))

    def _queue(self) -> PriorityQueue:
        """The queue whose turn it is."""
        turn = self._owed >= 2 * self._times.service_time
        return self.bulk if self.bulk and (turn or not self.realtime) else self.realtime

    def realtime_runs(self) -> list[Run]:
        """The queued realtime inputs. They count for more while bulk inputs take a share of the workers."""
        runs = self.realtime.runs()
        if not self.bulk or len(self.realtime) * BULK_SHARE < 2:
            return runs
        return [run._replace(inputs=run.inputs / (1 - BULK_SHARE)) for run in runs]


def is_realtime(request: Request, code: Code) -> bool:
    """Whether a request has a deadline that the code can trade reads for."""
    return (
        code.elastic
        and request.deadline is not None
        and request.deadline < request.timeout
        and not request.asap
    )
