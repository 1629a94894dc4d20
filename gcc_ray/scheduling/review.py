"""Where an input stands: what it needs next, and whether a recovered answer is given now."""

from functools import cached_property
from math import inf

from gcc_ray.scheduling.ladder import Ladder
from gcc_ray.scheduling.records import Item, Stage
from gcc_ray.scheduling.requests import Answer, Request, name_of
from gcc_ray.scheduling.timing import Times

# Calls that one input may hold at a time, in case it is the input that makes them hang.
MOST_TRIES = 4
# The share of a deadline that is not spent on a faint hope, and the most seconds. The way back is uncertain.
CUSHION, LONGEST_CUSHION = 0.1, 0.1


def cushion(request: Request) -> float:
    return (
        0
        if request.deadline is None
        else min(CUSHION * max(request.deadline - request.arrival, 0), LONGEST_CUSHION)
    )


class Review:
    """One look at an open item. What it finds holds until an event, or until `again_at`."""

    def __init__(self, item: Item, ladder: Ladder, times: Times, now: float) -> None:
        self.again_at = inf
        self._item, self._ladder, self._times, self._now = item, ladder, times, now
        self._reads = [(piece, call) for piece, call in item.reads if not call.dropped]
        self._one = times.typical.seconds

    def answer(self, request: Request) -> Answer | None:
        """The recovered answer, if there is one and this request should not wait for a better."""
        return self._estimate if self._reached(self._worth_waiting_until(request)) else None

    def stage(self) -> Stage:
        item = self._item
        if item.unsent:
            return Stage.QUEUED
        carriers = [call.late_at for piece, call in self._reads if item in piece.items]
        tries = [call.late_at for piece, call in self._reads if piece.source is item]
        if sum(not piece.mixture for piece, _ in self._reads) >= MOST_TRIES:
            return Stage.RUNNING
        if item.spoilt and not tries and item.codeword.layout.systematic:
            return Stage.LOST
        # A hurried input has no time to lose. Any other waits for as long as a second try would be in time.
        hurried = any(request.target is not None for request, _ in item.waiters)
        first_chance = -inf if hurried else item.deadline - self._times.late(self._one)
        if self._reached(max(*carriers, first_chance) if carriers else -inf) and not self._estimate:
            return Stage.LOST
        last_chance = max(item.deadline_of(request) for request, _ in item.waiters) - self._one
        if tries:
            return (
                Stage.LATE if self._reached(max(tries)) and not self._reached(last_chance) else Stage.RUNNING
            )
        return Stage.ROUGH if item.small else Stage.RUNNING

    @cached_property
    def _estimate(self) -> Answer | None:
        return self._ladder.estimate(self._item)

    def _worth_waiting_until(self, request: Request) -> float:
        item, deadline = self._item, self._item.deadline_of(request)
        if not (item.codeword.layout.systematic or item.unsent or self._reads):
            return -inf
        if request.deadline is None:
            return deadline
        if not (item.small or item.codeword.has_mixture):
            return inf
        held = self._ladder.worth(item.small.read) if item.small else -inf
        better = [call for piece, call in self._reads if self._ladder.worth(name_of(piece.rung)) > held]
        if not better and not item.unsent:
            return deadline - cushion(request) - self._times.late(self._one)
        in_time = (min(call.late_at, deadline) for call in better if call.due_at <= deadline)
        return max(deadline - cushion(request), max(in_time, default=-inf))

    def _reached(self, moment: float) -> bool:
        """Whether `moment` has come. If not, the item is reviewed again by then."""
        if self._now < moment:
            self.again_at = min(self.again_at, moment)
        return self._now >= moment
