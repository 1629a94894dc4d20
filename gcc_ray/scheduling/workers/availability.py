"""Tracks which workers are free, and when the others will be. A worker is free only if its hardware is."""

from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from math import log

from gcc_ray.scheduling.reports import Hardware
from gcc_ray.scheduling.state import Call, Worker
from gcc_ray.scheduling.timers import Timers
from gcc_ray.scheduling.workers.latency import LEAN, CallTimes

# Workers whose speeds differ by less than this factor count as alike, and take turns.
GRADE = 1.4
# Workers to look at for a forecast. In a larger pool each stands for several.
SAMPLE = 10
# A late call is expected to last this many times as long again. So after a pause of the whole machine a distant
# deadline can still count on the pool, while a frozen worker counts for less and less.
LATE_CALL_FACTOR = 4


@dataclass
class Host:
    """The workers that share one piece of hardware.

    - `lanes`: the calls that the hardware runs at once without slowing any.
    - `running`: the calls that hold a lane. A late one holds none, since a frozen process uses no hardware.
    - `offered`: the idle workers that have a free lane.
    - `standby`: the other idle workers.
    """

    lanes: int
    running: dict[Call, None] = field(default_factory=dict)
    offered: dict[Worker, None] = field(default_factory=dict)
    standby: dict[Worker, None] = field(default_factory=dict)


class Availability:
    """Which workers can take a call now, and when the others will be able to.

    - `idle`: the workers that have no call, longest idle first.
    - `free`: the idle workers that have a free lane, as (grade, turn, worker) in that order.
    - `crowded`: the idle workers that have no free lane, on hardware where further calls still add throughput.
    - `busy`: the workers whose calls are on time, as (end, id, worker) in that order.
    - `lateness`: when each running call becomes late.
    - `late`: the calls that are late.
    """

    def __init__(self, times: CallTimes) -> None:
        self.hosts: dict[Hardware, Host] = {}
        self.idle: dict[Worker, None] = {}
        self.free: list[tuple[int, int, Worker]] = []
        self.crowded: dict[Worker, None] = {}
        self.busy: list[tuple[float, int, Worker]] = []
        self.lateness: Timers[Call] = Timers()
        self.late: dict[Call, None] = {}
        self._times = times
        self._keys: dict[Worker, tuple[int, int]] = {}
        self._ends: dict[Worker, tuple[float, int]] = {}
        self._turns = 0

    def __len__(self) -> int:
        """The number of calls that the pool can run at once."""
        return len(self.free) + len(self.crowded) + len(self.busy)

    def first(self) -> Worker | None:
        """The quickest worker that can start now."""
        return self.free[0][2] if self.free else next(iter(self.crowded), None)

    def peers(self, worker: Worker) -> Iterator[Worker]:
        """The free workers that are as quick as this one, which must be the `first`. They begin with it."""
        if worker not in self._keys:
            yield worker
            return
        for grade, _, other in self.free:
            if grade != self._keys[worker][0]:
                return
            yield other

    def grade(self, worker: Worker) -> int:
        """A worker's class of speed: 0 if it is typical, and more if it is slower."""
        return round(log(self._times.seconds(worker.speed) / self._times.service_time, GRADE))

    def passes_over(self, worker: Worker) -> bool:
        """Whether a free worker is slower than is typical, so that work goes to others first."""
        return worker in self._keys and self.grade(worker) > 0

    def add(self, worker: Worker) -> None:
        hardware = worker.profile.hardware
        host = self.hosts.setdefault(hardware, Host(hardware.lanes))
        host.lanes = min(host.lanes, hardware.lanes)  # Each worker has measured it for itself.
        self.idle[worker] = host.standby[worker] = None
        self._balance(hardware)

    def remove(self, worker: Worker) -> None:
        if worker in self.idle:
            self._take(worker)
            self._balance(worker.profile.hardware)

    def occupy(self, call: Call, free_at: float) -> None:
        """Marks a worker as busy until `free_at`, with its running call or with the one behind that."""
        worker = call.worker
        if worker in self.idle:
            self._take(worker)
            self.hosts[worker.profile.hardware].running[call] = None
            self.lateness.put(call, call.late_at)
            self._balance(worker.profile.hardware)
        else:
            del self.busy[bisect_left(self.busy, self._ends[worker])]
        self._ends[worker] = free_at, worker.id
        insort(self.busy, (free_at, worker.id, worker))

    def release(self, call: Call) -> None:
        """Frees the place of a call that has ended, or that is no longer expected to."""
        self.late.pop(call, None)
        if call.worker in self._ends:
            del self.busy[bisect_left(self.busy, self._ends.pop(call.worker))]
            del self.hosts[call.worker.profile.hardware].running[call]
            self.lateness.discard(call)
            self._balance(call.worker.profile.hardware)

    def advance(self, now: float) -> list[Call]:
        """Returns the calls that have become late, and stops counting on them."""
        calls = self.lateness.take(now)
        for call in calls:
            self.release(call)
            self.late[call] = None
        return calls

    def can_read(
        self, inputs: float, read: str, now: float, by: float, least: int = 1, busy_only: bool = False
    ) -> bool:
        """Whether the workers can read so many inputs by a moment.

        Each starts as soon as it is free, and no call holds fewer inputs than `least`.
        """
        idle = () if busy_only else chain(self.free, ((0, 0, worker) for worker in self.crowded))
        waiting = 0 if busy_only else len(self.free) + len(self.crowded)
        stride = max(1, int(min(inputs, waiting + len(self.busy))) // SAMPLE)
        # A worker that has time for a read takes a stride of inputs, so a few looks settle the matter.
        looks = stride // 2, 2 * SAMPLE * stride, stride
        for at, (free_at, _, worker) in islice(enumerate(chain(idle, self.busy)), *looks):
            seconds = by - (now if at < waiting else max(now, free_at))
            if seconds <= 0:
                break
            inputs -= stride * self._reads(worker, read, seconds, least)
            if inputs <= 0:
                return True
        stride = max(1, len(self.late) // SAMPLE)
        for call in islice(self.late, stride // 2, None, stride):
            seconds = max(by - now - LATE_CALL_FACTOR * (now - call.began_at), 0)
            inputs -= stride * self._reads(call.worker, read, seconds, least)
        return inputs <= 0

    def _reads(self, worker: Worker, read: str, seconds: float, least: int) -> float:
        """The inputs that one worker can read in so many seconds."""
        times, batch = self._times, self._times.batch(read, LEAN)
        trip = times.trip.median  # It is paid once, since each later call is sent early.
        batches, rest = divmod(
            min(max(seconds - trip, 0), 1e9), times.seconds(worker.speed, read, batch) - trip
        )
        last = times.inputs(worker.speed, read, rest + trip)
        return batches * batch + (last if last >= least else 0)

    def _take(self, worker: Worker) -> None:
        host = self.hosts[worker.profile.hardware]
        del self.idle[worker]
        self.crowded.pop(worker, None)
        host.standby.pop(worker, None)
        if worker in host.offered:
            self._withdraw(host, worker)

    def _withdraw(self, host: Host, worker: Worker) -> None:
        del host.offered[worker], self.free[bisect_left(self.free, self._keys.pop(worker))]

    def _balance(self, hardware: Hardware) -> None:
        """Offers as many of a host's idle workers as it has lanes free."""
        host = self.hosts[hardware]
        while host.offered and len(host.offered) + len(host.running) > host.lanes:
            self._withdraw(host, worker := next(reversed(host.offered)))
            host.standby = {worker: None} | host.standby
        while host.standby and len(host.offered) + len(host.running) < host.lanes:
            worker = next(iter(host.standby))
            del host.standby[worker]
            self.crowded.pop(worker, None)
            self._turns += 1
            host.offered[worker], self._keys[worker] = None, (self.grade(worker), self._turns)
            insort(self.free, (*self._keys[worker], worker))
        if hardware.overlaps:
            self.crowded |= host.standby
        if not (host.running or host.offered or host.standby):
            del self.hosts[hardware]
