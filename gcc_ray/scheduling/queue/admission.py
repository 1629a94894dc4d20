"""The rule for admission: a request is refused if the work ahead of it would make it late."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from gcc_ray.errors import OverloadedError
from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.queue.batching import BatchSizer, Due
from gcc_ray.scheduling.requests import EXACT, Request, name_of
from gcc_ray.scheduling.workers.latency import LEAN
from gcc_ray.scheduling.workers.pool import Pool

# Seconds for which a tight deadline is expected to come again.
TIGHTEST_WINDOW = 60.0
# In service times: the least wait that a request may have before its reads shrink.
GRACE = 0.15
# A first try's margin: these shares of what a healthy call may run over, and of what a batch adds to a call.
NOISE, BATCH = 0.5, 0.25
# It also leaves time for the quickest retry, if that takes at most the first share of a call. That shrinks some
# reads which would have been in time, so the largest small read must agree at least as often as the second.
QUICK, MIN_AGREEMENT = 0.5, 0.92
# A passing burst gets the benefit of the doubt. A flood would keep the queues at the very edge, where noise makes
# all late. It is one once this share of so many requests is refused, and is over so many seconds after a refusal.
FLOOD, RECENT, FLOOD_LASTS = 0.15, 60, 1.0
# In a flood, a request must have this share of a batch's time to spare, and its wait for a decoder counts so many
# times over. A longer line for the decoders would not get more through, and would leave no time for exact reads.
FLOOD_MARGIN, FLOOD_WAIT = 0.65, 2.5


class Decoding(NamedTuple):
    """The decoding that a request has before it: a `wait` for so many inputs `ahead`, and then its `own` seconds."""

    wait: float = 0
    own: float = 0
    ahead: int = 0


DECODED = Decoding()


class Admission:
    def __init__(self, pool: Pool, ladder: Ladder, sizer: BatchSizer) -> None:
        self._times, self._index, self._ladder, self._sizer = pool.times, pool.index, ladder, sizer
        self._tightest, self._tightest_until = inf, -inf
        self._refusing, self._refused_at = 0.0, -inf  # The first is a share of the recent requests.

    def tightest(self, now: float) -> float:
        """The shortest of the recent deadlines that could be met, in seconds from arrival."""
        return self._tightest if now < self._tightest_until else inf

    def target(self, request: Request, inputs: int, queue: Callable[[], list[Due]], now: float) -> float:
        """When an admitted request's first tries should be back. That leaves time for a call that runs a little over.

        A request that could not have been refused has no target if it would be late. It is then bulk work, and
        makes no other late.
        """
        assert request.deadline is not None
        times, budget = self._times, request.deadline - request.arrival
        earliest = request.arrival + self._quickest(request, inputs)
        if request.exact or earliest > request.deadline:
            if not self._fits(request, inputs, queue(), now, max(request.deadline, earliest)):
                return inf
            if earliest > request.deadline:
                return earliest
        if budget <= self.tightest(now):
            self._tightest, self._tightest_until = budget, now + TIGHTEST_WINDOW
        slack = request.deadline - now - self._sizer.alone(inputs, None) - GRACE * times.one
        return request.deadline - min(self._margin(budget), max(slack, 0))

    def screen(
        self, request: Request, inputs: int, decoding: Decoding, queue: list[Due] | None, now: float
    ) -> bool:
        """Raises `OverloadedError` if the wait for a decoder, or else the `queue`, leaves no read that is in time.

        Without a `queue`, the request will wait for a worker however long that takes. Gives False, and never
        raises, if not even an idle service could meet its deadline.
        """
        assert request.deadline is not None
        budget, quickest = request.deadline - request.arrival, self._quickest(request, inputs)
        # The trip is left out, since a flood lengthens it, and would then have no request refused.
        if decoding.own + quickest - self._times.trip.median > budget:
            return False
        self._refusing *= (1 - 1 / RECENT) * (now < self._refused_at + FLOOD_LASTS)
        flood = min(self._refusing / FLOOD, 1) ** 2
        by = request.deadline - (flood * self._flood_margin(budget) if flood and not self._index.free else 0)
        wait = decoding.wait * (1 + flood * (FLOOD_WAIT - 1))
        if decoding.wait and now + wait + decoding.own + quickest > request.deadline:
            cause = "the service is short of CPU, with other files to read"
        elif queue and not self._fits(
            request, inputs, queue, now, request.deadline if self._index.free else by
        ):
            cause = f"{sum(due.inputs for due in queue if due.deadline <= request.deadline):.0f} images are"
        else:
            return True
        self._refusing, self._refused_at = self._refusing + 1 / RECENT, now
        raise OverloadedError(
            f"{cause} ahead of this request, so it would miss its deadline; try again shortly, or allow it longer"
        )

    def _fits(self, request: Request, inputs: int, queue: list[Due], now: float, by: float) -> bool:
        """Whether the quickest reads get through a request `by` then, behind those in the `queue` that go first."""
        assert request.deadline is not None
        deadline = max(request.deadline, by)
        if not (ahead := [due for due in queue if due.deadline <= deadline]):
            return True
        # Long deadlines may fill only half of the time ahead, or they would leave none to short ones.
        weight = 2 - min(self.tightest(now) / (deadline - request.arrival), 1)
        weighted = (due._replace(inputs=due.inputs * weight) for due in ahead)
        return self._sizer.can_meet([*weighted, Due(inputs=inputs, may_shrink=not request.exact)], now, by)

    def _quickest(self, request: Request, inputs: int) -> float:
        """The seconds of a request's quickest reads on an idle pool. A pool with no worker yet knows of none."""
        rung = None if request.exact else self._ladder.rungs[-1]
        return self._sizer.alone(inputs, rung) if self._times.typical.recent else 0

    def _margin(self, budget: float) -> float:
        times = self._times
        batch = min(times.seconds(times.typical, EXACT, times.batch(EXACT, LEAN)), max(budget / 2, times.one))
        quickest = times.seconds(times.typical, name_of(self._ladder.rungs[-1]))
        retry = quickest * (quickest <= QUICK * times.one and self._ladder.agreement() >= MIN_AGREEMENT)
        return NOISE * (times.late(times.one) - times.one) + BATCH * (batch - times.one) + retry

    def _flood_margin(self, budget: float) -> float:
        times, read = self._times, name_of(self._ladder.rungs[-1])
        batch = max(times.seconds(times.typical, read, times.batch(read)), times.one)
        return FLOOD_MARGIN * min(times.late(batch), budget / 2)
