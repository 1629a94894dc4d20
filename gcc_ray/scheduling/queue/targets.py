"""Sets a request's target: the moment by which its first tries should be back, a margin before its deadline."""

from collections.abc import Callable
from math import inf

from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.queue.batching import BatchSizer, Run
from gcc_ray.scheduling.requests import EXACT, Request, name_of
from gcc_ray.scheduling.workers.latency import LEAN
from gcc_ray.scheduling.workers.pool import Pool

# Seconds for which a tight deadline is expected to come again.
TIGHTEST_WINDOW = 60.0
# A request may always wait for this share of a service time before its reads shrink.
GRACE = 0.15
# The margin includes this share of the time by which a healthy call may run over.
OVERRUN_SHARE = 0.5
# The margin includes this share of the time that a batch adds to a call.
BATCH_SHARE = 0.25
# The margin includes the quickest retry, if that takes at most this share of an exact call.
QUICK_RETRY = 0.5
# Time for a retry shrinks some reads that would have been in time, so the best small read must agree this often.
MIN_AGREEMENT = 0.92


class Targets:
    """Sets requests' targets, and remembers the tightest of their deadlines."""

    def __init__(self, pool: Pool, ladder: Ladder, sizer: BatchSizer) -> None:
        self._times, self._ladder, self._sizer = pool.times, ladder, sizer
        self._tightest, self._tightest_until = inf, -inf

    def tightest(self, now: float) -> float:
        """The shortest of the recent deadlines that could be met, in seconds from arrival."""
        return self._tightest if now < self._tightest_until else inf

    def target(self, request: Request, inputs: int, queue: Callable[[], list[Run]], now: float) -> float:
        """The target of an admitted request.

        A request that could not have been refused has no target if it would be late. It is then bulk work, and
        makes no other late.
        """
        assert request.deadline is not None
        times, budget = self._times, request.deadline - request.arrival
        earliest = request.arrival + self.quickest(request, inputs)
        if request.exact or earliest > request.deadline:
            if not self.fits(request, inputs, queue(), now, max(request.deadline, earliest)):
                return inf
            if earliest > request.deadline:
                return earliest
        if budget <= self.tightest(now):
            self._tightest, self._tightest_until = budget, now + TIGHTEST_WINDOW
        slack = request.deadline - now - self._sizer.alone(inputs, None) - GRACE * times.service_time
        return request.deadline - min(self._margin(budget), max(slack, 0))

    def fits(self, request: Request, inputs: int, queue: list[Run], now: float, by: float) -> bool:
        """Whether the quickest reads would finish a request by a moment, after the queued inputs that go first."""
        assert request.deadline is not None
        deadline = max(request.deadline, by)
        ahead = [run for run in queue if run.deadline <= deadline]
        if not ahead:
            return True
        # Long deadlines may fill only half of the time ahead, or they would leave none to short ones.
        weight = 2 - min(self.tightest(now) / (deadline - request.arrival), 1)
        weighted = (run._replace(inputs=run.inputs * weight) for run in ahead)
        return self._sizer.can_meet([*weighted, Run(inputs=inputs, may_shrink=not request.exact)], now, by)

    def quickest(self, request: Request, inputs: int) -> float:
        """The seconds of a request's quickest reads on an idle pool. It is 0 until a worker has been timed."""
        if not self._times.typical.recent:
            return 0
        return self._sizer.alone(inputs, None if request.exact else self._ladder.rungs[-1])

    def _margin(self, budget: float) -> float:
        times = self._times
        batch = min(
            times.seconds(times.typical, EXACT, times.batch(EXACT, LEAN)), max(budget / 2, times.service_time)
        )
        margin = OVERRUN_SHARE * (times.late(times.service_time) - times.service_time) + BATCH_SHARE * (
            batch - times.service_time
        )
        retry = times.seconds(times.typical, name_of(self._ladder.rungs[-1]))
        if retry <= QUICK_RETRY * times.service_time and self._ladder.agreement() >= MIN_AGREEMENT:
            margin += retry
        return margin
