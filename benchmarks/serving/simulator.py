"""A discrete-event simulator around the very scheduler that serves."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count
from math import inf

import numpy as np

from gcc_ray import Code, Thumbnails, Uncoded
from gcc_ray.codes.base import Array
from gcc_ray.scheduling import Answer, Call, Policy, Report, Request, Scheduler, Worker
from gcc_ray.tuning.stragglers import Independent

IMAGES = 8
# The code, the hedge budget, and whether the deadline applies.
SCHEMES: dict[str, tuple[Code, float, bool]] = {
    "uncoded": (Uncoded(IMAGES), 0, False),
    "hedging": (Uncoded(IMAGES), 0.1, False),
    "mosaic": (Thumbnails(IMAGES, 12), 0.1, True),
}


@dataclass(frozen=True)
class World:
    """Times are seconds. The overheads are set so that healthy requests match those of `tail`'s uncoded run.

    `front` is HTTP and decoding, `send` the coordinator's time for each call, `trip` a call's way there
    and back, and `back` the answer's way to the caller. A pre-empted node's workers are known to be dead
    at once; a failed node's only fall silent. Either is replaced after `outage`.
    """

    workers: int = 16
    rate: float = 4
    poisson: bool = False
    service: float = 0.1
    stragglers: Independent = Independent(0.02)  # noqa: RUF009
    slowdown: float = 10
    front: float = 0.04
    send: float = 0.0015
    trip: float = 0.008
    back: float = 0.008
    node_size: int = 1
    preemptions_an_hour: float = 0
    failures_an_hour: float = 0
    outage: float = 20

    @property
    def deadline(self) -> float:
        """1.1 times a healthy request's latency."""
        return 1.1 * (self.front + IMAGES * self.send + self.service + self.trip + self.back)


@dataclass(frozen=True)
class Result:
    milliseconds: Array
    recovered: float
    failed: float
    evaluations: float
    outages: int


class Simulation:
    def __init__(self, world: World, scheme: str, seed: int) -> None:
        code, hedge_budget, self._hurried = SCHEMES[scheme]
        self._world, self._scheduler = world, Scheduler(code, Policy(hedge_budget))
        # Apart, so that every scheme meets the same arrivals and outages.
        self._rng, self._fate = np.random.default_rng(seed).spawn(2)
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order, self._now = count(), 0.0
        self._arrivals: dict[Request, float] = {}
        self._down_until: dict[int, float] = {}

    def run(self, requests: int, warm_up: int = 40) -> Result:
        world, scheduler = self._world, self._scheduler
        scheduler.pool.resize(world.workers)
        total = warm_up + requests
        gaps = self._fate.exponential(1, total) if world.poisson else np.ones(total)
        moments = 1 + np.cumsum(gaps) / world.rate
        for moment in moments:
            self._at(moment + world.front * self._jitter(), partial(self._arrive, moment))
        outages = self._plan_outages(moments[-1])

        finished: list[tuple[float, float, Request]] = []
        while len(finished) < total:
            step = scheduler.step(self._now)
            finished += [(self._arrivals.pop(request), self._now, request) for request in step.finished]
            for rank, call in enumerate(step.calls, 1):
                self._at(self._now + rank * world.send + self._duration(call), partial(self._return, call))
            for worker in step.start:
                self._start(worker)
            if self._events and self._events[0][0] <= step.wake_at:
                self._now, _, event = heapq.heappop(self._events)
                event()
            else:
                self._now = max(self._now, step.wake_at)

        measured = sorted(finished, key=lambda entry: entry[0])[warm_up:]
        outcomes = [outcome for *_, request in measured for outcome in request.outcomes.values()]
        return Result(
            1000 * np.array([end + world.back * self._jitter() - start for start, end, _ in measured]),
            float(np.mean([isinstance(outcome, Answer) and not outcome.exact for outcome in outcomes])),
            float(np.mean([not isinstance(outcome, Answer) for outcome in outcomes])),
            scheduler.counters["evaluations"] / (total * IMAGES),
            outages,
        )

    def _at(self, moment: float, event: Callable[[], None]) -> None:
        heapq.heappush(self._events, (moment, next(self._order), event))

    def _jitter(self) -> float:
        return float(self._rng.lognormal(0, 0.35))

    def _node(self, worker: Worker) -> int:
        return worker.id // self._world.node_size

    def _arrive(self, moment: float) -> None:
        deadline = moment + self._world.deadline if self._hurried else inf
        request = Request([np.zeros(1)] * IMAGES, None, deadline, moment + 30)
        self._arrivals[request] = moment
        self._scheduler.submit(request, self._now)

    def _duration(self, call: Call) -> float:
        world = self._world
        slowdown = world.slowdown if world.stragglers.strikes(self._rng) else 1
        return world.trip * self._jitter() + (call.kind != "ping") * call.size * world.service * slowdown

    def _return(self, call: Call) -> None:
        if self._down_until.get(self._node(call.worker), 0) <= call.sent_at:
            outputs = [np.ones((len(r.carried(shard)), 1)) for r, shard in call.pieces]
            self._scheduler.returned(call, Report(outputs), self._now)

    def _start(self, worker: Worker) -> None:
        if (until := self._down_until.get(self._node(worker), 0)) > self._now:
            self._at(until, partial(self._start, worker))
        else:
            self._scheduler.pool.started(worker, str(self._node(worker)), self._world.service, self._now)

    def _plan_outages(self, seconds: float) -> int:
        world, nodes, total = self._world, self._world.workers // self._world.node_size, 0
        for announced, rate in (True, world.preemptions_an_hour), (False, world.failures_an_hour):
            for moment in self._fate.uniform(1, seconds, self._fate.poisson(rate * nodes * seconds / 3600)):
                self._at(moment, partial(self._lose, int(self._fate.integers(nodes)), announced))
                total += 1
        return total

    def _lose(self, node: int, announced: bool) -> None:
        self._down_until[node] = self._now + self._world.outage
        for worker in self._scheduler.pool.workers.values():
            if announced and self._node(worker) == node and worker.state == "ready":
                self._scheduler.failed(worker, "pre-empted", self._now)
