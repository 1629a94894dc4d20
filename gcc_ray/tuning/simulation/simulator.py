"""A discrete-event simulator around the very scheduler that serves."""

import heapq
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from math import inf

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.errors import OverloadedError
from gcc_ray.outputs import Classes
from gcc_ray.scheduling import (
    ANYONE,
    EXACT,
    Answer,
    Arrived,
    Audit,
    Call,
    Caller,
    Decisions,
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
from gcc_ray.scheduling.state import Health, Piece
from gcc_ray.tuning.arrivals import even
from gcc_ray.tuning.simulation.reads import Reads, invented_outputs
from gcc_ray.tuning.simulation.world import SCHEMES, Fault, Scheme, SimulationResult, Team, World

# From a profile of the service: the seconds of the cell's thread for a request, for each of its images, and for
# each input of a call.
REQUEST = 0.0002
IMAGE = 0.0003
INPUT = 0.00003
# A worker's seconds to make a thumbnail.
THUMBNAIL = 0.0003
# The seconds of a message to or from a caller, which take none of the cell's time.
NETWORK = 0.0002
# How often a call looks for its cancellation.
CHECKS = 6


@dataclass
class _Run:
    """A call on its worker. It has a `start` once it has arrived there and the device is free."""

    seconds: float
    arrived: float = inf
    start: float = inf


class Simulation:
    """One cell, whose thread does one thing at a time, and its workers."""

    def __init__(
        self,
        world: World,
        scheme: Scheme,
        seed: int,
        deadline: float | None = None,
        reads: Reads | None = None,
    ) -> None:
        """Sets up a simulation. A `deadline`, in seconds, saves finding the world's own."""
        self._world, self._scheme, self._reads = world, scheme, reads or Reads(invented_outputs())
        self._deadline = deadline or world.deadline * idle_median(world)
        self.scheduler = Scheduler(scheme.code, Policy(scheme.hedge_budget), Audit(Classes(), _photo))
        # Apart, so that every scheme meets the same arrivals, photos and outages.
        self._rng, self._fate = np.random.default_rng(seed).spawn(2)
        self._events: list[tuple[float, int, Callable[[float], None]]] = []
        self._order, self._now = count(), 0.0
        self._down_until: dict[int, float] = {}
        self._runs: dict[Worker, dict[Call, _Run]] = {}
        self._sent: dict[Request, float] = {}
        self._finished: dict[Request, float] = {}
        self._refused: set[Request] = set()

    def run(self, requests: int, warm_up: int = 100, ignored: int = 0) -> SimulationResult:
        """Simulates so many requests, after a `warm_up` at a light load.

        The first `ignored` requests are left out of the result.
        """
        world = self._world
        self.scheduler.handle(Resized(world.workers), 0)
        lead = even(warm_up + 1, min(world.rate, 0.3 * world.rate / world.load), self._fate)
        moments = 1 + np.concatenate([lead[:-1], lead[-1] + world.arrivals(requests, world.rate, self._fate)])
        return self.replay(moments, warm_up + ignored)

    def replay(self, moments: Array, warm_up: int) -> SimulationResult:
        self._plan_arrivals(moments, ANYONE, self._deadline)
        outages = self._plan_outages(moments[-1])
        return self._result(self._finish(len(moments)), warm_up, outages, self._deadline)

    def run_teams(self, teams: Mapping[Caller, Team], seconds: float) -> dict[Caller, SimulationResult]:
        """Simulates several callers at once for so many seconds, of which the first fifth is left out.

        It may follow a `run`, in which the audit has learnt.
        """
        self.scheduler.handle(Resized(self._world.workers), self._now)
        counts = {caller: round(team.rate * seconds) for caller, team in teams.items()}
        for caller, team in teams.items():
            moments = self._now + 1 + np.sort(self._fate.uniform(0, seconds, counts[caller]))
            self._plan_arrivals(moments, caller, team.deadline * self._deadline)
        self._finished.clear()
        finished = self._finish(sum(counts.values()))
        return {
            caller: self._result(
                [each for each in finished if each[0].caller == caller],
                counts[caller] // 5,
                0,
                team.deadline * self._deadline,
            )
            for caller, team in teams.items()
        }

    def _plan_arrivals(self, moments: Array, caller: Caller, deadline: float) -> None:
        for moment in moments.tolist():
            photos = self._fate.integers(len(self._reads.truths), size=self._world.images)
            self._at(moment + self._delay(NETWORK), partial(self._arrive, moment, photos, caller, deadline))

    def _finish(self, requests: int) -> list[tuple[Request, float]]:
        """Runs until so many requests have ended. Gives them with their ends, in the order in which they were sent."""
        scheduler, finished = self.scheduler, self._finished
        while len(finished) < requests:
            decisions = scheduler.decide(self._now)
            for call in decisions.send:
                self._send(call)
            for call in decisions.drop:
                self._work(self._world.transport.call / 2)
                self._at(self._now + self._delay(self._world.transport.message), partial(self._drop, call))
            finished |= dict.fromkeys(decisions.finished, self._now)
            self._decided(decisions)
            for worker in decisions.start:
                self._start(worker, self._now)
            if not decisions.start:
                self._wait(decisions.wake_at)
        return sorted(finished.items(), key=lambda entry: self._sent[entry[0]])

    def _result(
        self, finished: list[tuple[Request, float]], warm_up: int, outages: int, deadline: float
    ) -> SimulationResult:
        seconds, counts, truths = [], Counter[str](), self._reads.truths
        for request, end in finished[warm_up:]:
            answers = {at: o for at, o in request.outcomes.items() if isinstance(o, Answer)}
            whole = len(answers) == len(request.inputs)
            seconds.append(end + self._delay(NETWORK) - self._sent[request] if whole else inf)
            if request in self._refused:
                counts["refused"] += 1
            for at, answer in answers.items():
                counts["answers"] += 1
                if answer.exact and self._scheme.read == EXACT:
                    counts["exact"] += 1
                counts["agreed"] += int(answer.output.argmax() == truths[_photo(request.inputs[at])])
        return SimulationResult(
            np.array(seconds),
            float(np.mean(np.array(seconds) <= deadline)),
            counts["exact"] / max(counts["answers"], 1),
            counts["agreed"] / max(counts["answers"], 1),
            counts["refused"] / len(seconds),
            self.scheduler.counters["evaluations"] / (len(finished) * self._world.images),
            outages,
        )

    def _at(self, moment: float, event: Callable[[float], None]) -> None:
        heapq.heappush(self._events, (moment, next(self._order), event))

    def _delay(self, seconds: float) -> float:
        return seconds * self._world.overhead * float(self._rng.lognormal(0, self._world.noise))

    def _decided(self, decisions: Decisions) -> None:
        """A hook that hears of each decision, for a subclass that follows more than calls."""

    # The cell

    def _wait(self, wake_at: float) -> None:
        """Waits for the next event, and then handles all that have come."""
        until = max(self._now, min(wake_at, self._events[0][0] if self._events else inf))
        self._now = until
        while self._events and self._events[0][0] <= until:
            moment, _, event = heapq.heappop(self._events)
            event(moment)

    def _work(self, seconds: float) -> None:
        self._now += seconds * self._world.overhead

    def _arrive(self, sent: float, photos: Array, caller: Caller, deadline: float, moment: float) -> None:
        told = deadline * self._scheme.deadline
        way_back = min(self._world.overhead * 6 * NETWORK, told / 2)
        inputs = [np.broadcast_to(photo, self._reads.shape) for photo in photos]
        request = Request(inputs, moment, moment + told - way_back, moment + 30, caller=caller)
        self._sent[request] = sent
        self._work(REQUEST + IMAGE * len(photos))
        try:
            self.scheduler.admission.screen(request, len(photos), self.scheduler.code, self._now)
        except OverloadedError:
            self._refuse(request)
        else:
            self._admit(request)

    def _refuse(self, request: Request) -> None:
        self._refused.add(request)
        self._finished[request] = self._now

    def _admit(self, request: Request) -> None:
        self.scheduler.handle(Arrived(request), self._now)

    def _send(self, call: Call) -> None:
        read, inputs = call.shape
        self._work(self._world.transport.call / 2 + INPUT * inputs)
        seconds = 0 if call.purpose == Purpose.PING else self._seconds(read, inputs)
        self._runs[call.worker][call] = _Run(seconds)
        self._at(self._now + self._delay(self._world.transport.message), partial(self._deliver, call))

    def _return(self, call: Call, report: Report, _: float) -> None:
        if self._down_until.get(self._node(call.worker), 0) <= call.began_at:
            self._work(self._world.transport.call / 2)
            outputs = [] if report.dropped else list(map(self._output, call.pieces))
            self.scheduler.handle(Returned(call, replace(report, outputs=outputs)), self._now)

    def _output(self, piece: Piece) -> Array:
        """A piece's output. That of a mosaic is invented, as the geometric mean of its photos' outputs."""
        table = self._reads.outputs[piece.rung.name if piece.rung else self._scheme.read]
        if len(piece.items) == 1 and not piece.mixture:
            return np.asarray(table[_photo(piece.items[0].input)])
        rows = table[[_photo(item.input) for item in piece.items]]
        return np.asarray(rows if piece.rung else np.exp(np.log(rows + 1e-30).mean(axis=0)))

    # The workers

    def _node(self, worker: Worker) -> int:
        return worker.id // self._world.node_size

    def _seconds(self, read: str, inputs: int) -> float:
        costs, device = self._reads.costs, self._reads.devices.get(read, self._world.device)
        thumbnails = 0 if costs[read] == 1 else self._world.overhead * THUMBNAIL * inputs
        return thumbnails + device.seconds(costs[read] * costs[self._scheme.read] * inputs)

    def _deliver(self, call: Call, moment: float) -> None:
        if run := self._runs[call.worker].get(call):
            run.arrived = moment
            self._begin(call.worker, moment)

    def _begin(self, worker: Worker, moment: float) -> None:
        world, (call, run) = self._world, next(iter(self._runs[worker].items()))
        if run.start < inf or run.arrived == inf:
            return
        run.start = moment
        run.seconds *= world.fault.factor(worker.id, moment, self._rng.random())
        if world.jitter:
            run.seconds *= self._rng.lognormal(0, world.jitter)
        self._at(world.fault.finish(worker.id, moment, run.seconds), partial(self._end, call, False))

    def _drop(self, call: Call, moment: float) -> None:
        if not (run := self._runs[call.worker].get(call)):
            return
        fault, worker = self._world.fault, call.worker.id
        if run.start == inf:
            self._end(call, True, moment)
            return
        checks = (fault.finish(worker, run.start, run.seconds * done / CHECKS) for done in range(CHECKS))
        if next_check := next((check for check in checks if check >= moment), None):
            self._at(next_check, partial(self._end, call, True))

    def _end(self, call: Call, dropped: bool, moment: float) -> None:
        if run := self._runs[call.worker].pop(call, None):
            report = Report(dropped=dropped, seconds=moment - run.start, waited=run.start - run.arrived)
            self._at(moment + self._delay(self._world.transport.message), partial(self._return, call, report))
            if self._runs[call.worker]:
                self._begin(call.worker, moment)

    def _start(self, worker: Worker, moment: float) -> None:
        if (until := self._down_until.get(self._node(worker), 0)) > moment:
            if until < inf:
                self._at(until, partial(self._start, worker))
            return
        rungs = self._reads.offered if self._scheme.code.ladder(self._reads.shape) else ()
        reads = EXACT, *(rung.name for rung in rungs)
        seconds = {(read, n): self._seconds(read, n) for read in reads for n in (1, 2, 4, 8, 16, 32)}
        reaction = 0.5 / CHECKS if self._scheme.drops else None
        profile = Profile(str(self._node(worker)), Hardware(str(worker.id)), seconds, rungs, reaction)
        self._runs[worker] = {}
        self.scheduler.handle(Started(worker, profile), self._now)

    def _plan_outages(self, seconds: float) -> int:
        world, nodes, total = self._world, self._world.workers // self._world.node_size, 0
        for node in range(world.lost):
            self._at(seconds / 3, lambda _, node=node: self._down_until.update({node: inf}))  # type: ignore[misc]
        for announced, rate in (True, world.preemptions_an_hour), (False, world.failures_an_hour):
            for moment in self._fate.uniform(1, seconds, self._fate.poisson(rate * nodes * seconds / 3600)):
                self._at(moment, partial(self._lose, int(self._fate.integers(nodes)), announced))
                total += 1
        return total

    def _lose(self, node: int, announced: bool, moment: float) -> None:
        self._down_until[node] = moment + self._world.outage
        for worker in self.scheduler.pool.workers.values():
            if announced and self._node(worker) == node and worker.state == Health.READY:
                self.scheduler.handle(Failed(worker, "pre-empted", with_node=True), self._now)


def idle_median(world: World) -> float:
    """The median seconds of a request when nothing else is going on."""
    calm = replace(world, workers=min(world.workers, 64), load=0.01, arrivals=even, fault=Fault())
    calm = replace(calm, preemptions_an_hour=0, failures_an_hour=0, lost=0)
    return float(np.median(Simulation(calm, SCHEMES["uncoded"], 0, inf).run(21, warm_up=0).seconds))


def _photo(pixels: Array) -> int:
    return int(pixels[0, 0, 0])
