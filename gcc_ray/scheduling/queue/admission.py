"""Whether a request's deadline can be met, and so whether it is let in."""

from math import inf

from gcc_ray.errors import OverloadedError
from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.queue.batching import BatchSizer, Due
from gcc_ray.scheduling.requests import EXACT, Request, name_of
from gcc_ray.scheduling.workers.latency import LEAN, Times

# Seconds for which a tight deadline is expected to come again.
TIGHTEST_WINDOW = 60.0
# In service times: the least wait that a request may have before its reads shrink.
GRACE = 0.15
# A first try's margin: these shares of what a healthy call may run over, and of what a batch adds to a call.
NOISE, BATCH = 0.5, 0.25
# It also leaves time for the quickest retry, if that takes at most the first share of a call. That shrinks some
# reads which would have been in time, so the largest small read must agree at least as often as the second.
QUICK, MIN_AGREEMENT = 0.5, 0.92
# A passing burst gets the benefit of the doubt. A flood would keep the queue at the very edge, where noise
# makes all late. So once this share of so many requests is refused, the rest need this share of a batch's time.
FLOOD, RECENT, FLOOD_MARGIN = 0.15, 60, 0.65


class Admission:
    def __init__(self, times: Times, ladder: Ladder, batcher: BatchSizer) -> None:
        self._times, self._ladder, self._batcher = times, ladder, batcher
        self._tightest, self._tightest_until = inf, -inf
        self._refusing = 0.0  # The share of the recent requests.

    def tightest(self, now: float) -> float:
        """The shortest of the recent deadlines that could be met, in seconds from arrival."""
        return self._tightest if now < self._tightest_until else inf

    def target(self, request: Request, inputs: int, now: float) -> float:
        """When its first tries should be back: early enough for a call that takes a little longer than usual."""
        assert request.deadline is not None
        times, budget = self._times, request.deadline - request.arrival
        self._refusing -= self._refusing / RECENT
        if (quickest := self._quickest(request, inputs)) > budget:
            return request.arrival + quickest
        if budget <= self.tightest(now):
            self._tightest, self._tightest_until = budget, now + TIGHTEST_WINDOW
        slack = request.deadline - now - self._batcher.alone(inputs, None) - GRACE * times.one
        return request.deadline - min(self._margin(budget), max(slack, 0))

    def admits(self, request: Request, inputs: int, queue: list[Due], now: float) -> bool:
        """Whether a `queue` leaves any read that would be in time. If not, it raises `OverloadedError`, unless
        the request wants exact answers, or could not be in time even on an idle pool.
        """
        assert request.deadline is not None
        budget, quickest = request.deadline - request.arrival, self._quickest(request, inputs)
        deadline = request.arrival + max(budget, quickest)
        if not (ahead := [due for due in queue if due.deadline <= deadline]):
            return True
        # Long deadlines may fill only half of the time ahead, or they would leave none to short ones.
        weight = 2 - min(self.tightest(now) / max(budget, quickest), 1)
        weighted = (due._replace(inputs=due.inputs * weight) for due in ahead)
        own = Due(inputs=inputs, may_shrink=not request.exact)
        if self._batcher.can_meet([*weighted, own], now, deadline - self._flood_margin(budget)):
            return True
        if request.exact or quickest > budget:
            return False
        self._refusing += (1 - self._refusing) / RECENT
        raise OverloadedError(
            f"{sum(due.inputs for due in ahead):.0f} images are ahead of this request, so it would miss "
            "its deadline; try again shortly, or allow it longer"
        )

    def _quickest(self, request: Request, inputs: int) -> float:
        return self._batcher.alone(inputs, None if request.exact else self._ladder.rungs[-1])

    def _margin(self, budget: float) -> float:
        times = self._times
        batch = min(times.seconds(times.typical, EXACT, times.batch(EXACT, LEAN)), max(budget / 2, times.one))
        quickest = times.seconds(times.typical, name_of(self._ladder.rungs[-1]))
        retry = quickest * (quickest <= QUICK * times.one and self._ladder.agreement() >= MIN_AGREEMENT)
        return NOISE * (times.late(times.one) - times.one) + BATCH * (batch - times.one) + retry

    def _flood_margin(self, budget: float) -> float:
        times, read = self._times, name_of(self._ladder.rungs[-1])
        batch = max(times.seconds(times.typical, read, times.batch(read)), times.one)
        return min(self._refusing / FLOOD, 1) ** 2 * FLOOD_MARGIN * min(times.late(batch), budget / 2)
