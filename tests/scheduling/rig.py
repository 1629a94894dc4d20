"""The scheduler on a fake clock, with workers that take 100 ms for each image's worth of pixels unless told
otherwise. Its invariants are checked after every event and every decision.
"""

from dataclasses import replace
from math import inf

import numpy as np
from scipy.special import softmax

from gcc_ray import Thumbnails
from gcc_ray.errors import OverloadedError
from gcc_ray.outputs import Classes
from gcc_ray.scheduling import (
    ANYONE,
    EXACT,
    Answer,
    Arrived,
    Audit,
    Failed,
    Fingerprint,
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
)
from gcc_ray.twins.monitor import TwinMonitor
from tests.scheduling.invariants import check_invariants

CLASSES, SHAPE = 64, (1, 14, 14)
# Their shares of the pixels are .73, .51, .33 and .18.
LARGE, MEDIUM, SMALL, TINY = (rung.name for rung in Thumbnails(2, 3).ladder(SHAPE))
REACTION = 0.003
EIGHT = list(range(10, 18))


def image(index):
    return np.full(SHAPE, index, np.float32)


def model(shard):
    return softmax(-np.square(shard.mean(axis=(-3, -2, -1))[..., None] - np.arange(CLASSES)), axis=-1)


def restarts(rig):
    return [worker.restarts for worker in rig.pool.workers.values()]


def inputs_of(call):
    return [call.rung(piece.pixels()) if call.rung else piece.pixels() for piece in call.pieces]


class Rig:
    """`hardware` gives each worker's, by its id. A call's `fixed` share does not depend on what it holds, and no
    call takes less than the `floor`, in images.
    """

    def __init__(
        self,
        workers=12,
        code=None,
        nodes=1,
        hardware=None,
        drops=True,
        fixed=0,
        floor=0,
        kinds=None,
        offsets=None,
        **policy,
    ):
        audit = Audit(
            Classes(), identify=lambda _: object()
        )  # Each image stands for a new photo of its class.
        self.scheduler = Scheduler(code or Thumbnails(8, 12), Policy(**policy), audit, TwinMonitor)
        self.pool, self.counters, self.nodes, self.now = (
            self.scheduler.pool,
            self.scheduler.counters,
            nodes,
            0.0,
        )
        self.hardware, self.drops, self.fixed = (
            hardware or (lambda number: Hardware(str(number))),
            drops,
            fixed,
        )
        self.floor, self.contended = floor, False
        self.kinds = kinds or {}  # How much slower a worker's card is, by its id.
        self.offsets = offsets  # How far a worker's logits are off, by its id. With None, none is checked.
        self.slowdown = {}  # By worker id. A new process is healthy again.
        self.behave = lambda call: Report([model(shard) for shard in inputs_of(call)])  # Or a cause of death.
        self.can_start = True
        self.calls, self.dropped, self.finished, self.starts = [], [], {}, []
        self.queued = set()  # The calls that were sent behind another.
        self._ends, self._began = {}, {}  # Of the calls that run.
        self.tell(Resized(workers))
        self.run(1)
        for _ in range(12):  # So that the service times are known.
            self.answer([0], deadline=inf, exact=True)
        self.run(0.15)
        self.calls.clear()
        self.counters.clear()

    def tell(self, event):
        self.scheduler.handle(event, self.now)
        check_invariants(self.scheduler)

    def submit(self, indices, deadline=None, timeout=60, exact=False, caller=ANYONE):
        due = None if deadline is None else self.now + deadline
        request = Request(
            [image(index) for index in indices], self.now, due, self.now + timeout, exact, caller=caller
        )
        request.refusal = None
        try:
            self.scheduler.admission.screen(request, len(request.inputs), self.scheduler.code, self.now)
        except OverloadedError as refusal:
            request.refusal, self.finished[request] = str(refusal), self.now
        else:
            self.tell(Arrived(request))
        return request

    def answer(self, indices, **options):
        return self.wait(self.submit(indices, **options))

    def wait(self, request):
        self.run(1000, lambda: request in self.finished)
        request.latency = self.finished[request] - request.arrival
        outcomes = [request.outcomes[at] for at in range(len(request.inputs)) if not request.refusal]
        request.classes = [int(o.output.argmax()) if isinstance(o, Answer) else o.code for o in outcomes]
        request.exacts = [getattr(o, "exact", None) for o in outcomes]
        request.reads = [getattr(o, "read", None) for o in outcomes]
        request.on_time = not request.refusal and self.finished[request] <= (request.deadline or inf) + 1e-9
        return request

    def traffic(self, seconds, *streams, seed=0):
        """Poisson streams of (images a second, images a request, options). Gives each one's requests."""
        rng, start, arrivals = np.random.default_rng(seed), self.now, []
        for number, (rate, size, _) in enumerate(streams):
            arrivals += [(at, number) for at in rng.uniform(0, seconds, round(seconds * rate / size))]
        requests = [[] for _ in streams]
        for count, (at, number) in enumerate(sorted(arrivals)):
            self.run(start + at - self.now)
            _, size, options = streams[number]
            requests[number].append(
                self.submit([(count * size + i) % CLASSES for i in range(size)], **options)
            )
        return [list(map(self.wait, stream)) for stream in requests]

    def learn(self):
        """Until the audit knows every rung."""
        while self.scheduler.audit.samples.total() < 130:
            self.answer(range(20, 24))
            self.run(0.2)
        self.calls.clear()
        self.counters.clear()

    def holder(self, index):
        """Dispatches, and gives the worker that last got this input itself."""
        self.run(0)
        return next(
            c.worker
            for c in reversed(self.calls)
            if any(np.array_equal(x, image(index)) for x in inputs_of(c))
        )

    def sent(self, purpose):
        return [call for call in self.calls if call.purpose == purpose]

    def freeze(self, worker):
        self.slowdown[worker.id] = inf
        if worker.call:
            self._ends[worker.call] = inf, False

    def run(self, seconds, done=lambda: False):
        until = self.now + seconds
        while True:
            decisions = self.scheduler.decide(self.now, self.contended)
            check_invariants(self.scheduler)
            self._carry_out(decisions)
            ends = (end for end, _ in self._ends.values())
            moment = self.now if decisions.start else max(self.now, min([decisions.wake_at, *ends]))
            if done() or moment > until:
                self.now = self.now if done() else until
                return
            self.now = moment
            for call in [call for call, (end, _) in self._ends.items() if end <= moment]:
                result = Report(dropped=True) if self._ends.pop(call)[1] else self.behave(call)
                if isinstance(result, Report):
                    if call.purpose == Purpose.PROBE:
                        result = replace(result, fingerprint=self._fingerprint(call.worker))
                    began = self._began.get(call, self.now)
                    self.tell(
                        Returned(call, replace(result, seconds=self.now - began, waited=began - call.sent_at))
                    )
                    if call.worker.call and call.worker.call not in self._ends:
                        self._begin(call.worker.call)
                elif call.out:
                    self.tell(Failed(call.worker, result))

    def _seconds(self, worker, shards):
        images = sum(shard.size for shard in shards) / np.prod(SHAPE)
        return 0.1 * (self.fixed + (1 - self.fixed) * max(images, self.floor)) * self.kinds.get(worker.id, 1)

    def _carry_out(self, decisions):
        for request in decisions.finished:
            assert request not in self.finished
            self.finished[request] = self.now
        for call in decisions.send:
            if call is call.worker.call:
                self._begin(call)
            else:
                self.queued.add(call)
            self.calls += [call] * bool(call.pieces)
        for call in decisions.drop:
            assert (self.drops or call not in self._ends) and call not in self.dropped
            self.dropped.append(call)
            if call not in self._ends:
                if self._ends[call.worker.call][0] < inf:
                    self._ends[call] = self.now + REACTION, True
            elif self._ends[call][0] < inf:
                self._ends[call] = min(self._ends[call], (self.now + REACTION, True))
        for worker in decisions.start:
            self.starts.append(self.now)
            self.slowdown.pop(worker.id, None)
            self.tell(
                Started(worker, self._profile(worker)) if self.can_start else Failed(worker, "cannot load")
            )

    def _begin(self, call):
        ping = call.purpose == Purpose.PING
        cost = 0.001 if ping else self._seconds(call.worker, inputs_of(call) or [image(0)]) * self.cost(call)
        self._began[call] = self.now
        self._ends[call] = self.now + cost * self.slowdown.get(call.worker.id, 1), False

    def cost(self, call):
        return 1

    def _profile(self, worker):
        rungs = self.scheduler.code.ladder(SHAPE)
        calls = {(EXACT, n): [image(0)] * n for n in (1, 2, 4, 8, 16, 32)}
        calls |= {(r.name, n): [r(image(0))] * n for r in rungs for n in (1, 32)}
        seconds = {call: self._seconds(worker, shards) for call, shards in calls.items()}
        node, reaction = f"node {worker.id % self.nodes}", 0.03 if self.drops else None
        return Profile(node, self.hardware(worker.id), seconds, rungs, reaction, self._fingerprint(worker))

    def _fingerprint(self, worker):
        if self.offsets is None:
            return None
        return Fingerprint(np.array([self.offsets.get(worker.id, 0), 9.0]), 1e-3)
