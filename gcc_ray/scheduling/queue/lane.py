"""One caller's part of the queue. It decides which of its inputs get their first try next, and by what read.

Under an elastic code, a request with a deadline is *realtime*: it is queued by that deadline, and its reads shrink
if they must. Every other request is *bulk*.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import ceil, inf
from typing import NamedTuple

from gcc_ray.codes import Code
from gcc_ray.codes.base import Read
from gcc_ray.scheduling.callers import Caller
from gcc_ray.scheduling.quality.agreements import Agreements
from gcc_ray.scheduling.quality.audit import Audit
from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.queue.batching import BatchSizer, Run
from gcc_ray.scheduling.queue.load import Load
from gcc_ray.scheduling.queue.placement import apart, place
from gcc_ray.scheduling.queue.priority_queue import PriorityQueue, Taken, run_of
from gcc_ray.scheduling.queue.targets import Targets
from gcc_ray.scheduling.recovery.second_reads import SecondReads
from gcc_ray.scheduling.requests import EXACT, Request
from gcc_ray.scheduling.state import Call, Item, Piece, Policy, Purpose, Worker
from gcc_ray.scheduling.workers.latency import LEAN
from gcc_ray.scheduling.workers.pool import Pool

# The share of a caller's time that its bulk requests get while realtime ones wait too.
BULK_SHARE = 0.25
# While other callers wait, a small call is put off if it would still end within this share of its time.
PATIENCE = 0.7
# The load is averaged over this many deadlines, so that a burst which fits within its own is no overload.
LASTING = 3
# In a lasting overload, the queue is kept to this share of the tightest deadline.
STANDING_QUEUE = 0.5
# It is never kept shorter than this many service times.
SHORTEST_QUEUE = 4


class Others(NamedTuple):
    """What the other callers mean for a lane.

    - `runs`: their queued inputs that may be served before its own end.
    - `stretch`: how many times as long its inputs take, for the turns of requests that have yet to come.
    - `tightest`: the shortest of their recent deadlines.
    """

    runs: Sequence[Run] = ()
    stretch: float = 1
    tightest: float = inf


class Lane:
    """A caller's inputs that wait for their first try: one queue of realtime requests, and one of bulk requests.

    It plans as if it had a pool of its own, which is slower by the turns that the `others` take.

    - `due`: the target of its first realtime request.
    - `share`: the share of the pool that it could have.
    - `use`: the share that it has lately had.
    - `used`: the seconds that it has had since the last tick.
    - `cost`: the seconds for each input of its latest call.
    """

    def __init__(
        self,
        pool: Pool,
        ladder: Ladder,
        sizer: BatchSizer,
        agreements: Agreements,
        audit: Audit | None,
        policy: Policy,
        encode: Callable[[Taken], list[Piece]],
        others: Callable[["Lane", float, float], Others],
        caller: Caller,
    ) -> None:
        self.caller, self.seen_at, self.due = caller, -inf, inf
        self.realtime = PriorityQueue(encode, policy.isolate)
        self.bulk = PriorityQueue(encode, policy.isolate)
        self.targets = Targets(pool, ladder, sizer)
        self.second_reads = SecondReads(pool, ladder, audit, lambda: self.share)
        self.share, self.use, self.used, self.cost = 1.0, 0.0, 0.0, pool.times.service_time
        self._times, self._availability, self._sizer = pool.times, pool.availability, sizer
        self._agreements, self._others = agreements, others
        self._load = Load(pool, lambda: self.share)
        self._owed = 0.0  # Seconds that are owed to bulk requests.

    def __len__(self) -> int:
        return len(self.realtime) + len(self.bulk)

    def add(self, request: Request, positions: range | list[int], code: Code, now: float) -> None:
        if is_realtime(request, code):
            request.target = self.targets.target(
                request, len(positions), partial(self.ahead_of, request, len(positions), now), now
            )
        if request.target < inf:
            self._load.span = LASTING * min(self.targets.tightest(now), request.target - request.arrival)
            self._load.arrived(len(positions), now)
            self.second_reads.arrived(len(positions), now)
            self.realtime.add(request, positions)
        else:
            self.bulk.add(request, positions)

    def call(self, worker: Worker, code: Code, now: float, held: bool) -> tuple[Call | None, int]:
        """The next call for a worker: second reads while the head of the queue can wait for them, or first tries.

        Those wait while they are `held`. It also gives the room that the call has left for other callers' inputs.
        """
        call, room = self._second_read(worker, code, now), 0
        if not (call or held):
            call, room = self._first_tries(worker, code, now)
        if call:
            seconds = self._times.seconds(worker.speed, *call.shape)
            bulk = call.pieces[0].serves[0].request.target == inf
            earned = -seconds if bulk else seconds * BULK_SHARE / (1 - BULK_SHARE)
            self._owed = self._owed + earned if self.realtime and self.bulk else 0
        return call, room

    def _second_read(self, worker: Worker, code: Code, now: float) -> Call | None:
        if not self.second_reads or ((queue := self._queue()) is self.bulk):
            return None
        head = queue.front(1, code)[0].serves[0].request if queue else None
        return self.second_reads.call(worker, head, now)

    def _first_tries(self, worker: Worker, code: Code, now: float) -> tuple[Call | None, int]:
        if not (queue := self._queue()):
            return None, 0
        head = queue.front(1, code)[0].serves[0]
        runs, by = self._runs(queue, head, code, now)
        clear_by = now + self._longest_wait(now) if queue is self.realtime else inf
        if not (batch := self._sizer.batch(worker, runs, now, by, clear_by)):
            return None, 0
        if queue is self.realtime:
            batch = self.second_reads.batch(head, batch, now) or batch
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
        # A read for a stated agreement rests on its own caller's evidence.
        room = 0 if first_read else depth - len(pieces)
        return Call(place(taken, self._availability.peers(worker)), Purpose.ORIGINAL, pieces), room

    def _runs(self, queue: PriorityQueue, head: Item, code: Code, now: float) -> tuple[list[Run], float]:
        """The inputs that a batch is sized for, and the moment by which its call should end."""
        others = self._others(self, len(queue), now)
        if queue is self.realtime:
            first, *rest = self._realtime_runs(others.stretch)
            return [first, *sorted([*rest, *others.runs])], self._leaving_time(others.tightest, now)
        shards = len(head.codeword.layout.required) / head.codeword.code.k
        hopeless = code.elastic and head.may_shrink and not head.request.asap and head.deadline < now
        inputs = (len(queue.pieces) + queue.size * shards) * others.stretch
        run = Run(inf, head.deadline if hopeless else inf, inputs, hopeless)
        bulk = (other for other in others.runs if other.target == inf)
        return [run, *bulk], self._leaving_time(min(self.targets.tightest(now), others.tightest), now)

    def _leaving_time(self, deadline: float, now: float) -> float:
        """When a call should end, so as not to keep the next request with such a deadline waiting too long."""
        return now + (deadline - self._times.service_time) / 2

    def can_wait_to_fill(self, inputs: int, code: Code, now: float) -> bool:
        """Whether so many inputs are too few for an efficient call, and its first has the time to wait for more."""
        times = self._times
        if not self.realtime or inputs >= times.batch(EXACT, LEAN):
            return False
        head = self.realtime.front(1, code)[0].serves[0].request
        call = times.late(times.seconds(times.typical, EXACT, inputs + 1))
        return now + call < head.arrival + PATIENCE * (head.target - head.arrival)

    def join(self, realtime: bool, rung: Read | None, room: int, code: Code) -> list[Piece]:
        """Takes a few pieces for another caller's call. One that states an agreement waits for a read of its own."""
        queue = self.realtime if realtime else self.bulk
        front = [piece for piece in queue.front(room, code)[:room] if not piece.serves[0].request.agreement]
        if not (rung and front):
            return queue.take(front if code.elastic else apart(front, room, len(self._availability)))
        taken = queue.take([piece for piece in front if realtime and piece.items[0].may_shrink])
        return [Piece(Purpose.ORIGINAL, piece.items, rung) for piece in taken]

    def as_a_run(self, inputs: float) -> Run:
        """A run that stands for so many of its inputs in another lane's forecast."""
        return run_of(self.realtime.last, inputs) if self.realtime else Run(inputs=inputs)

    def _longest_wait(self, now: float) -> float:
        """The most seconds of exact reads that may be queued. Outside a lasting overload, only the deadlines count.

        In an overload, as many reads must shrink whether the queue is long or short. A queue that stood at its
        deadlines would leave no time for full batches, and any delay would force the smallest reads, or refusals.
        """
        # Second reads keep the queue short, and have a use for the rest of the time.
        if self.second_reads.read or self._load.at(now) < 1:
            return inf
        return max(STANDING_QUEUE * self.targets.tightest(now), SHORTEST_QUEUE * self._times.service_time)

    def take(self, room: int, code: Code) -> list[Piece]:
        """Takes the next few pieces, to fill the free room of a call."""
        return self._take(self._queue(), room, code)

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

    def forecast(self, now: float) -> list[Run]:
        """The queued realtime inputs, weighed by the turns that others take in between."""
        return self._realtime_runs(self._others(self, len(self.realtime), now).stretch)

    def ahead_of(self, request: Request, inputs: int, now: float) -> list[Run]:
        """The inputs that a new request may have to wait for, its own caller's and the others'."""
        assert request.deadline is not None
        others = self._others(self, len(self.realtime) + inputs, now)
        runs = [*self._realtime_runs(others.stretch), *others.runs]
        if (between := inputs * (others.stretch - 1)) >= 1:
            runs.append(Run(request.deadline, request.deadline, between, not request.exact))
        return runs

    def _realtime_runs(self, stretch: float) -> list[Run]:
        """The queued realtime inputs, stretched, and further while bulk inputs take a share of the workers."""
        runs = self.realtime.runs()
        if self.bulk and len(self.realtime) * BULK_SHARE >= 2:
            stretch /= 1 - BULK_SHARE
        return runs if stretch == 1 else [run._replace(inputs=run.inputs * stretch) for run in runs]


def is_realtime(request: Request, code: Code) -> bool:
    """Whether a request has a deadline that the code can trade reads for."""
    return (
        code.elastic
        and request.deadline is not None
        and request.deadline < request.timeout
        and not request.asap
    )
