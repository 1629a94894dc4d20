"""The one queue for first tries. Each caller has a lane in it, and the lanes take turns by their weights.

Callers who have had about the same, for their weights, are *level*: they are served by their deadlines, and share
calls, as if they were one. A caller who has had clearly more than another waits for that one.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from heapq import nsmallest
from itertools import islice
from math import exp, inf
from operator import attrgetter

from gcc_ray.codes import Code
from gcc_ray.scheduling.callers import Caller, Turns
from gcc_ray.scheduling.quality.agreements import Agreements
from gcc_ray.scheduling.quality.audit import Audit
from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.queue.batching import BatchSizer, Run
from gcc_ray.scheduling.queue.lane import Lane, Others
from gcc_ray.scheduling.queue.priority_queue import Taken
from gcc_ray.scheduling.queue.targets import TIGHTEST_WINDOW
from gcc_ray.scheduling.requests import EXACT, Request
from gcc_ray.scheduling.state import Call, Item, Piece, Policy, Purpose, Worker
from gcc_ray.scheduling.workers.pool import Pool

# While the CPU is contended, inputs wait for others to share their call. They wait until this share of a call's time
# has passed since the last call.
HOLD = 0.4
# They stop waiting when only this many calls' time is left before their target.
HOLD_RESERVE = 1.4
# Callers are level until one has had this many calls more on every worker.
LEVEL = 2
# A caller who has been within its share comes back this many times as far behind, and so goes first for a while.
CREDIT = 2.5
# A caller's use of the pool is averaged over this many calls' time.
RECENT_CALLS = 20
# The others' requests come in bursts, so a forecast takes a lane's share to be smaller by this factor.
BURSTS = 1.1
# Lanes to look at for a forecast. If more are waiting, each stands for several.
SAMPLE = 6
# The reads that are the service's own, and no caller's work.
UNCHARGED = Purpose.SPARE, Purpose.AUDIT


class Queue:
    """The inputs that wait for their first try.

    - `lanes`: the lanes of the callers that have been seen lately.
    - `work`: the seconds of the workers that each caller has taken, by its name.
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
    ) -> None:
        self.lanes: dict[Caller, Lane] = {}
        self.work = defaultdict[str, float](float)
        self._times, self._availability, self._sizer = pool.times, pool.availability, sizer
        self._new_lane = partial(Lane, pool, ladder, sizer, agreements, audit, policy, encode, self._others)
        self._turns = Turns()
        self._waiting: dict[Caller, int] = {}  # The lanes that have a use for a worker, with their sizes.
        self._size = 0
        self._level = 0.0  # In seconds.
        self._tightest: list[Lane] = []  # The two lanes with the shortest deadlines.
        self._sent_at = self._ticked_at = -inf

    def __len__(self) -> int:
        return self._size

    def lane(self, caller: Caller, now: float) -> Lane:
        if caller not in self.lanes:
            self.lanes[caller] = self._new_lane(caller)
        self.lanes[caller].seen_at = now
        return self.lanes[caller]

    def tightest(self, now: float) -> float:
        """The shortest of all callers' recent deadlines that could be met, in seconds from arrival."""
        return self._tightest[0].targets.tightest(now) if self._tightest else inf

    def add(self, request: Request, positions: range | list[int], code: Code, now: float) -> None:
        if self._availability.free and not self._waiting:
            self._turns.forget()
        lane = self.lane(request.caller, now)
        before = lane.targets.tightest(now)
        lane.add(request, positions, code, now)
        if lane.targets.tightest(now) < before:
            self._tightest = _two_tightest({*self._tightest, lane}, now)
        self._changed(lane)

    def remove(self, request: Request) -> None:
        if request.caller in self._waiting:
            lane = self.lanes[request.caller]
            lane.realtime.remove(request)
            lane.bulk.remove(request)
            self._changed(lane)

    def purge(self, caller: Caller) -> None:
        lane = self.lanes[caller]
        lane.realtime.purge()
        lane.bulk.purge()
        self._changed(lane)

    def hold(self, item: Item, now: float) -> None:
        """Keeps back the answer of a cheap first read, if its caller's share may have time for a second."""
        lane = self.lane(item.request.caller, now)
        lane.second_reads.hold(item, now)
        self._changed(lane)

    def call(self, worker: Worker, code: Code, now: float) -> Call | None:
        """The next call for a worker, from the first lane in turn that has a use for it."""
        held = self.held_until(code, now) < inf
        for lane in self._in_turn(code, now):
            call, room = lane.call(worker, code, now, held)
            self._changed(lane)
            if call:
                if call.purpose == Purpose.ORIGINAL:
                    self._sent_at = now
                if room and self._waiting:
                    self._fill(call, lane, room, code)
                self._turns.served(lane.caller, 0)
                return call
        return None

    def _in_turn(self, code: Code, now: float) -> Iterator[Lane]:
        """The waiting lanes: those that are level with the one furthest behind, by their deadlines, and then the rest.

        If the former have time to wait for a fuller call, they go last. A small call would waste the others' time.
        """
        if len(self._waiting) < 2:
            yield from [self.lanes[caller] for caller in self._waiting]
            return
        tags, last = self._turns.tags, self._turns.first(self._waiting)
        level, ahead = [], []
        for caller in self._waiting:
            if (tags[caller] - tags[last]) * max(caller.weight, last.weight) <= self._level:
                level.append(self.lanes[caller])
            else:
                ahead.append(self.lanes[caller])
        level.sort(key=attrgetter("due"))
        ahead.sort(key=lambda lane: tags[lane.caller])
        if ahead and level[0].can_wait_to_fill(sum(map(len, level)), code, now):
            yield from ahead + level
        else:
            yield from level + ahead

    def take(self, room: int, code: Code) -> list[Piece]:
        """Takes the next few pieces, to fill the free room of a call."""
        lane = self.lanes[self._turns.first(caller for caller, size in self._waiting.items() if size)]
        pieces = lane.take(room, code)
        self._changed(lane)
        return pieces

    def sent(self, call: Call) -> None:
        """Charges each caller for its part of a call, whether that is a first try or a later one."""
        if call.pieces and call.purpose not in UNCHARGED:
            each = self._times.seconds(self._times.typical, *call.shape) / len(call.pieces)
            callers = [piece.serves[0].request.caller for piece in call.pieces]
            for caller in dict.fromkeys(callers):
                pieces = callers.count(caller)
                self._turns.served(caller, each * pieces, in_turn=False)
                self.work[caller.name] += each * pieces
                if (lane := self.lanes.get(caller)) is not None:
                    lane.used += each * pieces
                    lane.cost = each

    def held_until(self, code: Code, now: float) -> float:
        """Until when realtime inputs wait for others to share their call. It is infinite if they do not wait."""
        fewest = self._sizer.fewest
        if not (self._size and self._availability.busy) or self._size >= fewest:
            return inf
        queues = [queue for caller in self._waiting if (queue := self.lanes[caller].realtime)]
        if not queues:
            return inf
        target = min(queue.front(1, code)[0].serves[0].request.target for queue in queues)
        call = self._times.seconds(self._times.typical, EXACT, fewest)
        until = min(self._sent_at + HOLD * call, target - HOLD_RESERVE * call)
        return until if now < until else inf

    def can_afford_a_call(self, now: float) -> bool:
        """Whether the realtime requests would still be in time behind one more exact read."""
        queues = (self.lanes[caller].forecast(now) for caller in islice(self._waiting, SAMPLE))
        return all(self._sizer.can_meet([Run(), *runs], now, runs[-1].target) for runs in queues if runs)

    def tick(self, now: float) -> None:
        """Works out each caller's share anew, and forgets the callers that have gone."""
        for lane in list(self.lanes.values()):
            if now > lane.seen_at + TIGHTEST_WINDOW and lane.caller not in self._waiting:
                del self.lanes[lane.caller]
        self._level = LEVEL * len(self._availability) * self._times.service_time
        self._divide(now - self._ticked_at)
        self._tightest, self._ticked_at = _two_tightest(set(self.lanes.values()), now), now
        for lane in self.lanes.values():
            lane.second_reads.tick(lane.due < inf, now)

    def _divide(self, elapsed: float) -> None:
        """Gives each lane the share of the pool that it could have.

        That is what the others leave unused, or else its part of what it and the heaviest user take together. It is
        never less than its part of all weights.
        """
        lanes, horizon = self.lanes.values(), RECENT_CALLS * self._times.service_time
        capacity, kept = max(len(self._availability), 1) * elapsed, exp(-elapsed / horizon)
        for lane in lanes:
            lane.use, lane.used = kept * lane.use + (1 - kept) * lane.used / capacity, 0
        if not lanes:
            return
        weights, use = sum(lane.caller.weight for lane in lanes), sum(lane.use for lane in lanes)
        heaviest = max(lanes, key=lambda lane: lane.use / lane.caller.weight)
        for lane in lanes:
            weight = lane.caller.weight
            won = (lane.use + heaviest.use) * weight / (weight + heaviest.caller.weight)
            lane.share = min(max(1 - (use - lane.use), won, weight / weights), 1)

    def _others(self, lane: Lane, inputs: float, now: float) -> Others:
        """What the other callers mean for a lane that has so many inputs to get through."""
        if len(self.lanes) == 1:
            return Others()
        caller, tags, own = lane.caller, self._turns.tags, max(inputs, 1) * lane.cost
        if caller not in self._waiting:
            self._join(caller)
        ends = tags[caller] + own / caller.weight
        stride, runs, queued = len(self._waiting) // SAMPLE + 1, [], 0.0
        for other, size in islice(self._waiting.items(), 0, None, stride):
            if other != caller and size:
                peer, level = self.lanes[other], self._level / max(caller.weight, other.weight)
                seconds = stride * min(size * peer.cost, (ends + level - tags[other]) * other.weight)
                if seconds > 0:
                    runs.append(peer.as_a_run(seconds / peer.cost))
                    queued += seconds
        # Once its credit is spent, requests that have yet to come will take their turns too.
        coming = (ends - self._turns.front) * caller.weight * (BURSTS / lane.share - 1)
        tightest = next((each.targets.tightest(now) for each in self._tightest if each is not lane), inf)
        return Others(runs, 1 + max(coming - queued, 0) / own, tightest)

    def _fill(self, call: Call, head: Lane, room: int, code: Code) -> None:
        """Adds the inputs of callers who are well level with its head's, and so can be read in the same way."""
        tags, caller, realtime = self._turns.tags, head.caller, call.pieces[0].serves[0].request.target < inf
        level = (
            self.lanes[other]
            for other in self._waiting
            if abs(tags[other] - tags[caller]) * max(other.weight, caller.weight) <= self._level / 2
        )
        for lane in nsmallest(room + 1, level, key=attrgetter("due")):
            if room and lane is not head:
                pieces = lane.join(realtime, call.rung, room, code)
                call.pieces += pieces
                room -= len(pieces)
                self._changed(lane)

    def _join(self, caller: Caller) -> None:
        self._turns.join(caller, CREDIT * self._level)

    def _changed(self, lane: Lane) -> None:
        caller, size = lane.caller, len(lane)
        self._size += size - self._waiting.get(caller, 0)
        if not (size or lane.second_reads):
            self._waiting.pop(caller, None)
            lane.due = inf
            return
        if caller not in self._waiting:
            self._join(caller)
        self._waiting[caller], lane.due = size, lane.realtime.first_target


def _two_tightest(lanes: set[Lane], now: float) -> list[Lane]:
    return nsmallest(2, lanes, key=lambda lane: (lane.targets.tightest(now), lane.caller))
