"""Measures the load on a coordinator, and the requests that suffered for lack of a free worker."""

from collections import defaultdict

from gcc_ray.scheduling import EXACT, Answer, Request, Scheduler
from gcc_ray.scheduling.recovery.retry import deadline_margin
from gcc_ray.scheduling.workers.latency import LEAN


class Meter:
    """Counts a coordinator's usage in `totals`, which only grow.

    - `requests`: all of them.
    - `work`: the seconds that exact reads of them would take.
    - `refused`, `late`, `recovered`: only among the requests that had to queue. More workers would do nothing for any
      other, such as one that met a straggler, or whose deadline is too short for the model.
    """

    def __init__(self, scheduler: Scheduler) -> None:
        self.totals: dict[str, float] = defaultdict(float)
        self._scheduler = scheduler
        self._queued: set[Request] = set()

    def arrived(self, request: Request) -> None:
        """Counts a request. Call it before the scheduler is told of that request."""
        if not request.timed:  # Texts come once, and are in no hurry.
            return
        pool, inputs = self._scheduler.pool, len(request.inputs)
        self._offer(inputs)
        if len(self._scheduler.queue) + inputs > len(pool.availability.free) * pool.times.room(EXACT, 1):
            self._queued.add(request)

    def refused(self, inputs: int) -> None:
        """Counts a request that was refused, and so never arrived."""
        self._offer(inputs)
        self.totals["refused"] += 1

    def ended(self, request: Request, now: float) -> None:
        if request not in self._queued:
            return
        self._queued.remove(request)
        if request.deadline and not request.asap and now > request.deadline + deadline_margin(request):
            self.totals["late"] += 1
        elif any(isinstance(answer, Answer) and not answer.exact for answer in request.outcomes.values()):
            self.totals["recovered"] += 1

    def _offer(self, inputs: int) -> None:
        times = self._scheduler.pool.times
        batch = times.batch(EXACT, LEAN)
        self.totals["requests"] += 1
        self.totals["work"] += inputs * times.seconds(times.typical, EXACT, batch) / batch
