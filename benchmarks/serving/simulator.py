"""A discrete-event simulator around the very scheduler that serves."""

import heapq
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from math import ceil, inf

import numpy as np

from benchmarks.serving.reads import COSTS, SHAPE, Reads
from gcc_ray import Code, Mosaic, Thumbnails, Uncoded
from gcc_ray.codes.base import Array
from gcc_ray.drill.arrivals import Arrivals, even
from gcc_ray.scheduling import (
    EXACT,
    Answer,
    Arrived,
    Audit,
    Call,
    Failed,
    Hardware,
    Policy,
    Profile,
    Purpose,
    Report,
    Request,
    Resized,
    Returned,
    Scheduler,
    Started,
    Worker,
)
from gcc_ray.scheduling.records import Health, Piece
from gcc_ray.scheduling.timing import way_back
from gcc_ray.tuning.stragglers import Independent

# Seconds outside the model, from a trace of the service: HTTP and each image's decoding, the coordinator's
# sending of an original and of any other shard, a call's way there and back, and the answer's way to the caller.
FRONT, DECODING, ORIGINAL, RESIZED, TRIP, BACK = 0.008, 0.0035, 0.001, 0.002, 0.006, 0.006
LAYERS = 16


@dataclass(frozen=True)
class Scheme:
    """`deadline` is the share of the real one that the service is told. The model always does the `read`."""

    code: Code
    hedge_budget: float = 0.1
    deadline: float = 1
    drops: bool = True
    read: str = EXACT


SCHEMES = {
    "mosaic": Scheme(Thumbnails(8, 12)),
    "mosaic, strips": Scheme(Mosaic(8, 12)),
    "--code uncoded": Scheme(Uncoded(8)),
    "hedging": Scheme(Uncoded(8), deadline=inf),
    "uncoded": Scheme(Uncoded(8), 0, inf, drops=False),
}


@dataclass(frozen=True)
class World:
    """Times are seconds. `load` is the images offered over those that the pool could read one at a time,
    and `deadline` is in idle medians. Each delay outside the model is `overhead` times the usual, and
    log-normal with `noise` as its sigma.

    A call takes `service * (fixed + (1 - fixed) * images)`, log-normal with `jitter` as its sigma. A share of
    the workers is `mild`ly slower, and which ones changes every `episode`. A pre-empted node's workers are
    known to be dead at once; a failed node's only fall silent. Either is replaced after `outage`.
    """

    workers: int = 16
    images: int = 8
    load: float = 0.2
    deadline: float = 1.1
    arrivals: Arrivals = even
    service: float = 0.1
    fixed: float = 0
    jitter: float = 0
    stragglers: Independent = Independent(0.02)  # noqa: RUF009
    slowdown: float = 10
    mild: float = 0
    mild_slowdown: float = 1.7
    episode: float = 120
    overhead: float = 1
    noise: float = 0.25
    node_size: int = 1
    preemptions_an_hour: float = 0
    failures_an_hour: float = 0
    outage: float = 20

    @property
    def rate(self) -> float:
        return self.load * self.workers / self.service / self.images

    def idle_median(self) -> float:
        calm = replace(
            self,
            workers=min(self.workers, 64),
            load=0.01,
            arrivals=even,
            stragglers=Independent(0),
            mild=0,
            preemptions_an_hour=0,
            failures_an_hour=0,
        )
        return float(np.median(Simulation(calm, SCHEMES["uncoded"], 0, inf).run(21, warm_up=0).seconds))


@dataclass(frozen=True)
class Result:
    """A request that was refused, or had an error, took for ever. The shares of answers are of those given."""

    seconds: Array
    on_time: float
    exact: float
    agreement: float
    refused: float
    evaluations: float
    outages: int


class Simulation:
    def __init__(
        self,
        world: World,
        scheme: Scheme,
        seed: int,
        deadline: float | None = None,
        reads: Reads | None = None,
    ) -> None:
        """`deadline` is in seconds, and saves finding the world's."""
        self._world, self._scheme, self._reads = world, scheme, reads or Reads.invented()
        self._deadline = deadline or world.deadline * world.idle_median()
        self.scheduler = Scheduler(scheme.code, Policy(scheme.hedge_budget), Audit())
        # Apart, so that every scheme meets the same arrivals, photos and outages.
        self._rng, self._fate = np.random.default_rng(seed).spawn(2)
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order, self._now = count(), 0.0
        self._down_until: dict[int, float] = {}
        self._runs: dict[Call, tuple[float, float]] = {}

    def run(self, requests: int, warm_up: int = 100) -> Result:
        world, scheduler = self._world, self.scheduler
        scheduler.handle(Resized(world.workers), 0)
        lead = even(warm_up + 1, min(world.rate, 0.3 * world.rate / world.load), self._fate)
        moments = 1 + np.concatenate([lead[:-1], lead[-1] + world.arrivals(requests, world.rate, self._fate)])
        for moment in moments.tolist():
            photos = self._fate.integers(len(self._reads.truths), size=world.images)
            self._at(
                moment + self._delay(FRONT + DECODING * world.images), partial(self._arrive, moment, photos)
            )
        outages = self._plan_outages(moments[-1])

        finished: list[tuple[Request, float]] = []
        while len(finished) < len(moments):
            decisions = scheduler.decide(self._now)
            finished += [(request, self._now) for request in decisions.finished]
            sent = self._now
            for call in decisions.send:
                sent += world.overhead * sum(ORIGINAL if piece.source else RESIZED for piece in call.pieces)
                self._begin(call, sent + self._delay(TRIP / 2))
            for call in decisions.drop:
                self._drop(call, sent + self._delay(TRIP / 2))
            for worker in decisions.start:
                self._start(worker)
            if decisions.start:
                continue
            if self._events and self._events[0][0] <= decisions.wake_at:
                self._now, _, event = heapq.heappop(self._events)
                event()
            else:
                self._now = max(self._now, decisions.wake_at)
        return self._result(
            sorted(finished, key=lambda entry: entry[0].arrival)[warm_up:], len(moments), outages
        )

    def _result(self, finished: list[tuple[Request, float]], total: int, outages: int) -> Result:
        seconds, counts, truths = [], Counter[str](), self._reads.truths
        for request, end in finished:
            answers = {at: o for at, o in request.outcomes.items() if isinstance(o, Answer)}
            whole = len(answers) == len(request.inputs)
            seconds.append(end + self._delay(BACK) - request.arrival if whole else inf)
            counts["refused"] += request.refusal is not None
            for at, answer in answers.items():
                counts["answers"] += 1
                counts["exact"] += answer.exact and self._scheme.read == EXACT
                counts["agreed"] += int(answer.output.argmax() == truths[_photo(request.inputs[at])])
        return Result(
            np.array(seconds),
            float(np.mean(np.array(seconds) <= self._deadline)),
            counts["exact"] / max(counts["answers"], 1),
            counts["agreed"] / max(counts["answers"], 1),
            counts["refused"] / len(finished),
            self.scheduler.counters["evaluations"] / (total * self._world.images),
            outages,
        )

    def _at(self, moment: float, event: Callable[[], None]) -> None:
        heapq.heappush(self._events, (moment, next(self._order), event))

    def _delay(self, seconds: float) -> float:
        return seconds * self._world.overhead * float(self._rng.lognormal(0, self._world.noise))

    def _node(self, worker: Worker) -> int:
        return worker.id // self._world.node_size

    def _arrive(self, moment: float, photos: Array) -> None:
        told = self._deadline * self._scheme.deadline
        inputs = [np.broadcast_to(photo, SHAPE) for photo in photos]
        request = Request(inputs, moment, None, moment + told - way_back(told), moment + 30)
        self.scheduler.handle(Arrived(request), self._now)

    def _seconds(self, images: float) -> float:
        world = self._world
        return world.service * (world.fixed + (1 - world.fixed) * images * COSTS[self._scheme.read])

    def _begin(self, call: Call, start: float) -> None:
        world = self._world
        seconds = self._seconds(sum(COSTS[read] * images for read, images in call.load.items()))
        if world.jitter:
            seconds *= self._rng.lognormal(0, world.jitter)
        if world.stragglers.strikes(self._rng):
            seconds *= world.slowdown
        if (call.worker.id + 5 * int(start / world.episode)) % world.workers < world.mild * world.workers:
            seconds *= world.mild_slowdown
        self._runs[call] = start, seconds * (call.purpose != Purpose.PING)
        self._at(sum(self._runs[call]) + self._delay(TRIP / 2), partial(self._return, call, False))

    def _drop(self, call: Call, heard_at: float) -> None:
        """It stops at the end of a layer."""
        start, seconds = self._runs[call]
        if (done := max(ceil(LAYERS * (heard_at - start) / seconds), 0) / LAYERS) < 1:
            self._at(
                max(start + done * seconds, heard_at) + self._delay(TRIP / 2),
                partial(self._return, call, True),
            )

    def _return(self, call: Call, dropped: bool) -> None:
        if self._down_until.get(self._node(call.worker), 0) <= call.sent_at and call in self._runs:
            del self._runs[call]
            outputs = [] if dropped else list(map(self._output, call.pieces))
            self.scheduler.handle(Returned(call, Report(outputs, dropped=dropped)), self._now)

    def _output(self, piece: Piece) -> Array:
        """A strip's is invented, as the geometric mean of its photos'."""
        table = self._reads.outputs[piece.rung.name if piece.rung else self._scheme.read]
        if not piece.mixture:
            return np.asarray(table[_photo(piece.items[0].input)])
        rows = table[[_photo(item.input) for item in piece.items]]
        return np.asarray(rows if piece.rung else np.exp(np.log(rows + 1e-30).mean(axis=0)))

    def _start(self, worker: Worker) -> None:
        if (until := self._down_until.get(self._node(worker), 0)) > self._now:
            self._at(until, partial(self._start, worker))
            return
        rungs = self._scheme.code.ladder(SHAPE)
        calls = [(EXACT, 1), (EXACT, 3), *((rung.name, 1) for rung in rungs)]
        seconds = {(read, images): self._seconds(COSTS[read] * images) for read, images in calls}
        reaction = 0.5 / LAYERS if self._scheme.drops else None
        profile = Profile(str(self._node(worker)), Hardware(str(worker.id)), seconds, rungs, reaction)
        self.scheduler.handle(Started(worker, profile), self._now)

    def _plan_outages(self, seconds: float) -> int:
        world, nodes, total = self._world, self._world.workers // self._world.node_size, 0
        for announced, rate in (True, world.preemptions_an_hour), (False, world.failures_an_hour):
            for moment in self._fate.uniform(1, seconds, self._fate.poisson(rate * nodes * seconds / 3600)):
                self._at(moment, partial(self._lose, int(self._fate.integers(nodes)), announced))
                total += 1
        return total

    def _lose(self, node: int, announced: bool) -> None:
        self._down_until[node] = self._now + self._world.outage
        for worker in self.scheduler.pool.workers.values():
            if announced and self._node(worker) == node and worker.state == Health.READY:
                self.scheduler.handle(Failed(worker, "pre-empted"), self._now)


def _photo(pixels: Array) -> int:
    return int(pixels[0, 0, 0])
