"""The rule for admission: a request is refused if the queue is full, or if the work ahead would make it late.

The work ahead is its own caller's, and the other callers' only as far as their turns go. So a refusal falls on
whoever is over their share.
"""

from collections import Counter, defaultdict
from math import inf
from typing import NamedTuple

from gcc_ray.codes import Code
from gcc_ray.errors import OverloadedError, QueueFullError
from gcc_ray.scheduling.callers import Caller, Holdings
from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.queue.batching import Run
from gcc_ray.scheduling.queue.lane import Lane, is_realtime
from gcc_ray.scheduling.queue.queue import Queue
from gcc_ray.scheduling.requests import EXACT, Request, name_of
from gcc_ray.scheduling.workers.pool import Pool

# A passing burst gets the benefit of the doubt. A flood would keep the queues at the very edge, where noise makes
# every request late. So the rule grows stricter until this share of the recent requests is refused.
FLOOD_SHARE = 0.15
RECENT_REQUESTS = 60
# Seconds after the last refusal at which a flood is over.
FLOOD_LASTS = 1.0
# Seconds after its own last refusal for which a caller counts as part of a flood.
PART_OF_FLOOD = 5.0
# In a flood, a request must have this share of a batch's time to spare.
FLOOD_MARGIN = 0.65
# In a flood, the wait for a decoder counts so many times over. A longer line for the decoders would not get more
# through, and would leave no time for exact reads.
FLOOD_WAIT = 2.5


class Decoding(NamedTuple):
    """A forecast of a request's decoding.

    - `wait`: seconds until the decoders get to its files.
    - `own`: seconds that its own files take.
    - `ahead`: inputs that are being decoded, and will be ahead of it in the workers' queue.
    """

    wait: float = 0
    own: float = 0
    ahead: int = 0


DECODED = Decoding()


class Admission:
    """Decides which requests are accepted, and counts the accepted ones until they are released.

    - `limit`: the most inputs that may be served before a new request ends.
    """

    def __init__(self, pool: Pool, ladder: Ladder, queue: Queue) -> None:
        self.limit = inf
        self._times, self._availability, self._ladder = pool.times, pool.availability, ladder
        self._queue = queue
        # How many of each caller's accepted requests have each number of inputs.
        self._sizes: dict[Caller, Counter[int]] = defaultdict(Counter)
        self._inputs = 0
        self._refused_share, self._refused_at = 0.0, -inf
        self._refused: dict[Caller, float] = {}  # When each caller was last refused.

    def admit(
        self, request: Request, inputs: int, code: Code, now: float, decoding: Decoding, elsewhere: bool
    ) -> bool:
        """Accepts a request until it is released, or raises `OverloadedError`. It gives what `screen` gives."""
        if self._inputs >= self.limit and (ahead := self.ahead(request.caller, inputs, code)) >= max(
            self.limit, 1
        ):
            kind = QueueFullError if inputs <= code.k else OverloadedError
            raise kind(f"{ahead:.0f} images are ahead of this request; try again shortly")
        in_time = self.screen(request, inputs, code, now, decoding, elsewhere)
        self._sizes[request.caller][inputs] += 1
        self._inputs += inputs
        return in_time

    def release(self, caller: Caller, inputs: int) -> None:
        self._sizes[caller][inputs] -= 1
        self._inputs -= inputs

    def in_the_way(self, inputs: int, code: Code) -> Holdings:
        """Each caller's accepted inputs that would be served before a new request of its own ends.

        Requests take turns of one codeword, so a large one stands in a small one's way for one turn only.
        """
        turn = max(inputs, code.k)
        return Holdings(
            (caller, sum(count * min(size, turn) for size, count in sizes.items()))
            for caller, sizes in self._sizes.items()
        )

    def ahead(self, caller: Caller, inputs: int, code: Code) -> float:
        """All accepted inputs that would be served before a caller's new request ends."""
        return self.in_the_way(inputs, code).through(caller)

    def screen(
        self,
        request: Request,
        inputs: int,
        code: Code,
        now: float,
        decoding: Decoding = DECODED,
        elsewhere: bool = False,
    ) -> bool:
        """Raises `OverloadedError` if the wait for a decoder or a worker leaves no read that is in time.

        Gives whether the request has a deadline that can be met. One that not even an idle service could meet is
        never refused. For a request that will be read `elsewhere`, only the decoders count.
        """
        if request.deadline is None or request.asap:
            return False
        lane = self._queue.lane(request.caller, now)
        least = decoding.own + lane.targets.quickest(request, inputs)
        # The trip is left out, since a flood lengthens it, and would then have no request refused.
        if least - self._times.trip.median > request.deadline - request.arrival:
            return False
        flood = self._flood(request.caller, now)
        wait = decoding.wait * (1 + flood * (FLOOD_WAIT - 1))
        if wait and now + wait + least > request.deadline:
            raise self._refusal(request.caller, "the service is short of CPU, with other files to read", now)
        # Any other request waits for a worker however long that takes.
        if is_realtime(request, code) and not (request.exact or elsewhere):
            self._screen_queue(lane, request, inputs, decoding.ahead, flood, now)
        return True

    def _screen_queue(
        self, lane: Lane, request: Request, inputs: int, decoding: int, flood: float, now: float
    ) -> None:
        assert request.deadline is not None
        waiting, halfway = len(self._queue) + decoding, (now + request.deadline) / 2
        # Most requests could be read exactly, behind twice all that waits, in half of the time that they have.
        if not waiting or self._availability.can_read(2 * waiting + inputs, EXACT, now, halfway):
            return
        queue = lane.ahead_of(request, inputs, now)
        if decoding:
            queue.append(Run(request.deadline, request.deadline, decoding, may_shrink=True))
        by = request.deadline
        if flood and not self._availability.free:
            by -= flood * self._flood_margin(request.deadline - request.arrival)
        if not lane.targets.fits(request, inputs, queue, now, by):
            ahead = sum(run.inputs for run in queue if run.deadline <= request.deadline)
            raise self._refusal(request.caller, f"{ahead:.0f} images are", now)

    def _flood(self, caller: Caller, now: float) -> float:
        """Counts one more request, and gives the strength of the flood for its caller, from 0 to 1."""
        if now < self._refused_at + FLOOD_LASTS:
            self._refused_share *= 1 - 1 / RECENT_REQUESTS
        else:
            self._refused_share = 0
        if now > self._refused.get(caller, -inf) + PART_OF_FLOOD:
            return 0
        return min(self._refused_share / FLOOD_SHARE, 1) ** 2

    def _flood_margin(self, budget: float) -> float:
        times, read = self._times, name_of(self._ladder.rungs[-1])
        batch = max(times.seconds(times.typical, read, times.batch(read)), times.service_time)
        return FLOOD_MARGIN * min(times.late(batch), budget / 2)

    def _refusal(self, caller: Caller, cause: str, now: float) -> OverloadedError:
        self._refused_share += 1 / RECENT_REQUESTS
        self._refused_at = self._refused[caller] = now
        return OverloadedError(
            f"{cause} ahead of this request, so it would miss its deadline; try again shortly, or allow it longer"
        )
