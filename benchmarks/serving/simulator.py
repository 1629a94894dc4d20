"""A discrete-event simulator around the very scheduler that serves."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from math import inf

import numpy as np

from gcc_ray import Code, Thumbnails, Uncoded
from gcc_ray.codes.base import Array
from gcc_ray.scheduling import Answer, Call, Policy, Report, Request, Scheduler, Worker
from gcc_ray.scheduling.timing import WAY_BACK
from gcc_ray.tuning.stragglers import Independent

IMAGES = 8
# Shares of a healthy request's overhead, from a trace of the service: HTTP and decoding, the coordinator's
# sending of an original and of a spare, a call's way there and back, and the answer's way to the caller.
FRONT, ORIGINAL, SPARE, TRIP, BACK = 0.6, 0.016, 0.048, 0.14, 0.13
# The code, the hedge budget, and whether the deadline applies.
SCHEMES: dict[str, tuple[Code, float, bool]] = {
    "uncoded": (Uncoded(IMAGES), 0, False),
    "hedging": (Uncoded(IMAGES), 0.1, False),
    "mosaic": (Thumbnails(IMAGES, 12), 0.1, True),
}


@dataclass(frozen=True)
class World:
    """Times are seconds. Each part of the `overhead` is log-normal, with `noise` as its sigma.

    A pre-empted node's workers are known to be dead at once; a failed node's only fall silent. Either is
    replaced after `outage`.
    """

    workers: int = 16
    rate: float = 4
    poisson: bool = False
    service: float = 0.1
    stragglers: Independent = Independent(0.02)  # noqa: RUF009
    slowdown: float = 10
    overhead: float = 0.06
    noise: float = 0.25
    node_size: int = 1
    preemptions_an_hour: float = 0
    failures_an_hour: float = 0
    outage: float = 20

    @classmethod
    def like(cls, uncoded: Array) -> "World":
        """Its healthy requests have the median and the quartiles' distance of those among these latencies."""
        low, median, high = np.percentile(uncoded[uncoded < cls.service * cls.slowdown], [25, 50, 75])
        world = cls()
        for _ in range(4):
            calm = Simulation(replace(world, stragglers=Independent(0)), "uncoded", 0).run(200, warm_up=5)
            ours = np.percentile(calm.milliseconds / 1000, [25, 50, 75])
            overhead = world.overhead * (median - cls.service) / (ours[1] - cls.service)
            noise = world.noise * (high - low) / (ours[2] - ours[0]) * world.overhead / overhead
            world = cls(overhead=overhead, noise=noise)
        return world

    @property
    def deadline(self) -> float:
        """1.1 times a healthy request's latency."""
        return 1.1 * (self.overhead + self.service)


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
            self._at(moment + self._delay(FRONT), partial(self._arrive, moment))
        outages = self._plan_outages(moments[-1])

        finished: list[tuple[float, float, Request]] = []
        while len(finished) < total:
            step = scheduler.step(self._now)
            finished += [(self._arrivals.pop(request), self._now, request) for request in step.finished]
            sent = self._now
            for call in step.calls:
                sent += world.overhead * sum(ORIGINAL if r.source(i) else SPARE for r, i in call.pieces)
                self._at(sent + self._duration(call), partial(self._return, call))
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
            1000 * np.array([end + self._delay(BACK) - start for start, end, _ in measured]),
            float(np.mean([isinstance(outcome, Answer) and not outcome.exact for outcome in outcomes])),
            float(np.mean([not isinstance(outcome, Answer) for outcome in outcomes])),
            scheduler.counters["evaluations"] / (total * IMAGES),
            outages,
        )

    def _at(self, moment: float, event: Callable[[], None]) -> None:
        heapq.heappush(self._events, (moment, next(self._order), event))

    def _delay(self, share: float) -> float:
        return share * self._world.overhead * float(self._rng.lognormal(0, self._world.noise))

    def _node(self, worker: Worker) -> int:
        return worker.id // self._world.node_size

    def _arrive(self, moment: float) -> None:
        deadline = moment + self._world.deadline - WAY_BACK if self._hurried else inf
        request = Request([np.zeros(1)] * IMAGES, None, deadline, moment + 30)
        self._arrivals[request] = moment
        self._scheduler.submit(request, self._now)

    def _duration(self, call: Call) -> float:
        world = self._world
        slowdown = world.slowdown if world.stragglers.strikes(self._rng) else 1
        return self._delay(TRIP) + (call.kind != "ping") * call.size * world.service * slowdown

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
