"""The scheduler on a fake clock, with workers that take 100 ms for each shard unless told otherwise."""

from math import inf

import numpy as np
from scipy.special import softmax

from gcc_ray import Thumbnails
from gcc_ray.scheduling import Answer, Audit, Policy, Report, Request, Scheduler

CLASSES = 64


def image(index):
    return np.full((1, 8, 8), index, np.float32)


def model(shard):
    return softmax(-np.square(shard.mean(axis=(-3, -2, -1))[..., None] - np.arange(CLASSES)), axis=-1)


class Rig:
    def __init__(self, workers=12, code=None, nodes=1, **policy):
        self.scheduler = Scheduler(code or Thumbnails(8, 12), Policy(**policy), Audit())
        self.pool, self.nodes, self.now = self.scheduler.pool, nodes, 0.0
        self.slowdown = {}  # By worker id. A new process is healthy again.
        self.behave = lambda call: Report([model(shard) for shard in call.inputs()])  # Or a cause of death.
        self.can_start = True
        self.calls, self.finished, self.starts, self._ends = [], {}, [], {}
        self.pool.resize(workers)
        self.run(1)
        for _ in range(25):  # So that the service times are known.
            self.answer([0], deadline=inf, exact=True)
        self.calls.clear()
        self.scheduler.counters.clear()

    def submit(self, indices, deadline=None, timeout=60, exact=False):
        due = None if deadline is None else self.now + deadline
        keys = [b"%d" % index for index in indices]
        request = Request([image(index) for index in indices], keys, due, self.now + timeout, exact)
        request.arrival = self.now
        self.scheduler.submit(request, self.now)
        return request

    def answer(self, indices, **options):
        return self.wait(self.submit(indices, **options))

    def wait(self, request):
        self.run(1000, lambda: request in self.finished)
        request.latency = self.finished[request] - request.arrival
        outcomes = [request.outcomes[at] for at in range(len(request.inputs))]
        request.classes = [int(o.output.argmax()) if isinstance(o, Answer) else o.code for o in outcomes]
        request.exacts = [getattr(o, "exact", None) for o in outcomes]
        return request

    def holder(self, index):
        """Dispatches, and gives the worker that last got this input itself."""
        self.run(0)
        return next(
            c.worker for c in reversed(self.calls) if any(np.array_equal(x, image(index)) for x in c.inputs())
        )

    def freeze(self, worker):
        self.slowdown[worker.id] = inf
        if worker.call:
            self._ends[worker.call] = inf

    def run(self, seconds, done=lambda: False):
        until = self.now + seconds
        while True:
            step = self.scheduler.step(self.now)
            for request in step.finished:
                assert request not in self.finished
                self.finished[request] = self.now
            for call in step.calls:
                assert not any(
                    other.worker is call.worker and other is other.worker.call for other in self._ends
                )
                cost = 0.001 if call.kind == "ping" else 0.1 * call.size
                self._ends[call] = self.now + cost * self.slowdown.get(call.worker.id, 1)
                self.calls += [call] * bool(call.pieces)
            for worker in step.start:
                self.starts.append(self.now)
                self.slowdown.pop(worker.id, None)
                if self.can_start:
                    self.pool.started(worker, f"node {worker.id % self.nodes}", 0.1, self.now)
                else:
                    self.scheduler.failed(worker, "cannot load", self.now)
            moment = self.now if step.start else max(self.now, min([step.wake_at, *self._ends.values()]))
            if done() or moment > until:
                self.now = self.now if done() else until
                return
            self.now = moment
            for call in [call for call, end in self._ends.items() if end <= moment]:
                del self._ends[call]
                result = self.behave(call)
                if isinstance(result, Report):
                    self.scheduler.returned(call, result, self.now)
                elif call.worker.call is call:
                    self.scheduler.failed(call.worker, result, self.now)
