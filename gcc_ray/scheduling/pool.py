"""The workers' health: who may take work, who is replaced, and when."""

from collections.abc import Sequence
from itertools import count
from math import inf
from typing import Literal

from gcc_ray.scheduling.agenda import Agenda
from gcc_ray.scheduling.records import Call, Piece, Worker
from gcc_ray.scheduling.timing import ServiceTimes

PING_AFTER = 5.0
LONGEST_BACK_OFF = 30.0
# Slow calls in a row that take a worker off real work, and that get it replaced.
PROBATION, REPLACEMENT = 2, 5


def is_slow(call: Call, now: float) -> bool:
    """Slower than contention for a core explains."""
    return now - call.sent_at > 4 * call.expected + 0.05


class Pool:
    def __init__(self, stall_s: float) -> None:
        self.workers: dict[int, Worker] = {}
        self.idle: dict[Worker, None] = {}  # Longest idle first.
        self.times = ServiceTimes()
        self.serving = 0
        self._stall_s = stall_s
        self._stopped: list[Worker] = []
        self._ids = count()
        self._slow: set[Worker] = set()
        self._on_time: Agenda[Worker] = Agenda()

    def resize(self, size: int) -> None:
        """Adds places, or gives up those that no working process fills."""
        while len(self.workers) < size:
            worker = Worker(next(self._ids))
            self.workers[worker.id] = worker
        vacant = [worker for worker in self.workers.values() if worker.state in ("restarting", "starting")]
        for worker in vacant[: len(self.workers) - size]:
            self._stopped.append(self.workers.pop(worker.id))

    def started(self, worker: Worker, node: str, warm_up: float, now: float) -> None:
        self.times.seed(warm_up)
        worker.node = node
        worker.heard_at = worker.worked_at = now
        self._become(worker, "ready")

    def send(
        self,
        worker: Worker,
        kind: Literal["work", "trial", "probe", "ping"],
        pieces: Sequence[Piece],
        now: float,
    ) -> Call:
        size = max(len(pieces), 1)
        self.idle.pop(worker, None)
        worker.call = Call(worker, kind, pieces, now, self.times.expected(size), now + self.times.late(size))
        if worker.state == "ready":
            self._on_time.put(worker, worker.call.late_at)
        return worker.call

    def returned(self, call: Call, now: float) -> None:
        worker = call.worker
        worker.call, worker.heard_at = None, now
        if call.kind != "ping":
            worker.worked_at = now
            self._time(call, now)
        if call.pieces:
            worker.failure_streak = 0
        if worker.slow_streak >= REPLACEMENT:
            self.replace(worker, f"it stayed {(now - call.sent_at) / call.expected:.0f} times slower", now)
        else:
            self._become(worker, "probation" if worker.slow_streak >= PROBATION else "ready")

    def replace(self, worker: Worker, cause: str, now: float) -> None:
        """Stops the worker's process. The next starts at once, or ever later if they keep failing."""
        streak = worker.failure_streak
        worker.start_at = now + (min(LONGEST_BACK_OFF, 2.0 ** min(streak - 1, 10)) if streak else 0)
        worker.call, worker.cause, worker.slow_streak = None, cause, 0
        worker.failure_streak += 1
        worker.restarts += 1
        self._slow.discard(worker)
        self._become(worker, "restarting")
        self._stopped.append(worker)

    def stuck(self, now: float) -> list[Call]:
        """The watchdog. To Ray, a frozen process is alive for ever."""
        calls = (worker.call for worker in self.workers.values() if worker.call)
        return [call for call in calls if now - call.sent_at > max(self._stall_s, 20 * call.expected)]

    def checks(self, now: float) -> list[Call]:
        """Probes for workers on probation, and pings for those that have long been idle."""
        calls = []
        for worker in self.workers.values():
            if worker.state == "probation" and not worker.call:
                calls.append(self.send(worker, "probe", (), now))
            elif worker in self.idle and now - worker.heard_at > PING_AFTER:
                calls.append(self.send(worker, "ping", (), now))
        return calls

    def to_start(self, now: float) -> list[Worker]:
        due = [w for w in self.workers.values() if w.state == "restarting" and w.start_at <= now]
        for worker in due:
            worker.state, worker.start_at = "starting", inf
        return due

    def to_stop(self) -> list[Worker]:
        stopped, self._stopped = self._stopped, []
        return stopped

    def available(self, now: float) -> int:
        """The workers that are idle, or soon will be."""
        self._on_time.take(now)
        return len(self.idle) + len(self._on_time)

    def rate(self, now: float) -> float:
        """Inputs a second, from the workers that answer."""
        answering = sum(self.state(worker, now) == "ready" for worker in self.workers.values())
        return answering * self.times.best_rate()

    def state(self, worker: Worker, now: float) -> str:
        """The state that an operator sees."""
        stalled = worker.call and is_slow(worker.call, now - 1)
        return "stalled" if stalled else worker.state

    def _time(self, call: Call, now: float) -> None:
        worker, seconds = call.worker, now - call.sent_at
        worker.service_times.observe(seconds)
        self._slow.discard(worker)
        if is_slow(call, now):
            worker.stragglers += 1
            others = self.serving - (worker.state == "ready")
            everyone = 2 * sum(other.state == "ready" for other in self._slow) >= others
            self._slow.add(worker)
            if not everyone:
                worker.slow_streak += 1
                return
        # When the others are slow too, it is the expectation that has to change.
        worker.slow_streak = 0
        self.times.observe(call.size, seconds)

    def _become(self, worker: Worker, state: Literal["restarting", "ready", "probation"]) -> None:
        self.serving += (state == "ready") - (worker.state == "ready")
        worker.state = state
        self._on_time.discard(worker)
        if state == "ready":
            self.idle[worker] = None
        else:
            self.idle.pop(worker, None)
