"""The workers' health: who may take work, who is replaced, and when."""

from collections import Counter
from collections.abc import Sequence
from itertools import count
from math import inf

from gcc_ray.scheduling.reports import Fingerprint, Profile, Report
from gcc_ray.scheduling.requests import EXACT
from gcc_ray.scheduling.state import Call, Health, Policy, Purpose, Speed, Worker
from gcc_ray.scheduling.workers.availability import GRADE, Availability
from gcc_ray.scheduling.workers.consensus import Ballot, Consensus
from gcc_ray.scheduling.workers.latency import CallTimes
from gcc_ray.timeouts import adjustable

# Seconds after which an idle worker is pinged.
PING_AFTER = 5.0
# A worker that is passed over for being slow gets a probe after this many of its service times, if that is sooner.
PROBE_AFTER = 20
# The most seconds between the restarts of a worker that keeps failing.
LONGEST_BACK_OFF = adjustable("LONGEST_BACK_OFF", 30)
# A call that takes this many times what its own worker usually does is slow: contention does not explain it.
SLOW = 4
# Slow calls in a row that take a worker off real work. One that was dropped when late counts as slow.
PROBATION = 2
# Slow calls in a row that get a worker replaced.
REPLACEMENT = 5
# Calls that a worker's speed must rest on before it is passed over without a probe.
MIN_SAMPLES = 3
# The least seconds between the checks of a worker's answers.
CHECK_EVERY = adjustable("CHECK_EVERY", 10)
# The least of its service times between those checks.
CHECK_SERVICE_TIMES = 100
# This many of those periods later, a check no longer waits until nothing else needs the worker.
OVERDUE = 3
# The share of a call that the next one may need to reach the device, beyond its trip.
COPYING = 0.03
# Seconds before its node goes by which a worker's last call should end. The notice is on another machine's clock.
DRAIN_MARGIN = 5.0

_RUNNING = {Health.READY, Health.PROBATION, Health.DISAGREEING}
TRANSITIONS = {
    Health.RESTARTING: {Health.STARTING},
    Health.STARTING: {Health.READY, Health.DISAGREEING, Health.RESTARTING},
} | dict.fromkeys(_RUNNING, _RUNNING | {Health.RESTARTING})


def _is_slow(seconds: float, expected: float) -> bool:
    return seconds > SLOW * expected + 0.05


class Pool:
    """One scheduler's workers.

    - `serving`: the workers here that are ready for work.
    - `serving_elsewhere`: the workers in other pools that are.
    - `places`: the workers that the whole service is to have.
    - `draining`: when each worker's node goes, if it has been given notice. Until then it works beside its
      replacement.
    """

    def __init__(self, policy: Policy) -> None:
        self.workers: dict[int, Worker] = {}
        self.times = CallTimes(policy.worker_batch)
        self.availability = Availability(self.times)
        self.consensus = Consensus()
        self.serving = self.serving_elsewhere = self.places = 0
        self.draining: dict[Worker, float] = {}
        self._retired: set[Worker] = set()  # The draining workers that get no further call.
        self._wanted = self._size = 0
        self.policy = policy
        self._stopped: list[Worker] = []
        self._ids = count()
        self._slow: set[Worker] = set()

    def resize(self, size: int, places: int, elsewhere: int) -> None:
        self._wanted, self.places, self.serving_elsewhere = size, max(size, places), elsewhere
        self._fit()

    def drain(self, worker: Worker, gone_at: float, now: float) -> None:
        if self.workers.get(worker.id) is worker and worker.state != Health.RESTARTING:
            self.draining[worker] = min(gone_at, self.draining.get(worker, inf))
            self.retire(now)

    def retire(self, now: float) -> None:
        """Lets go of each worker whose node could go during its next call, which may wait behind another."""
        for worker, gone_at in self.draining.items():
            needed = DRAIN_MARGIN
            if worker.state in _RUNNING:
                needed += 2 * self.times.seconds(worker.speed, EXACT, self.times.batch(EXACT))
            if now + needed >= gone_at:
                self._retired.add(worker)
        if self.draining:
            self._fit()

    def shed(self) -> None:
        """Removes the workers beyond the pool's size: those with no process first, and none that has a call."""
        while len(self.workers) > self._size and (spare := [w for w in self._surplus() if not w.call]):
            self._give_up(max(spare, key=lambda w: (w.state not in _RUNNING, w.id)))

    def add_ballots(self, ballots: Sequence[Ballot]) -> None:
        if self.consensus.add_ballots(ballots, self.places):
            self._resettle()

    def started(self, worker: Worker, profile: Profile, now: float) -> None:
        worker.profile, worker.speed = profile, self.times.seed(profile)
        worker.batch_limit, worker.faults = profile.batch_limit, profile.faults
        worker.heard_at = worker.worked_at = now
        self._check(worker, profile.fingerprint, now)
        self._settle(worker)

    def send(self, call: Call, now: float) -> None:
        worker, ahead = call.worker, call.worker.call
        worker.calls.append(call)
        call.sent_at = now
        self._expect(call, ahead.due_at - self.times.trip.median if ahead else now)
        if ahead:
            call.late_at = ahead.late_at
        self._occupy(call, now)

    def returned(self, call: Call, report: Report, now: float) -> None:
        worker, running = call.worker, call.worker.calls[0]
        self.availability.release(running)
        worker.calls.remove(call)
        worker.heard_at = now
        if report.outputs:
            worker.batch_limit = report.batch_limit
        worker.faults = report.faults or worker.faults
        if call.purpose == Purpose.PROBE and not report.dropped:
            self._check(worker, report.fingerprint, now)
        if report.dropped:
            # How long it would have taken is unknown. If that happens again, a probe finds out.
            if call is running and now > call.late_at:
                self._time(call, now - call.began_at, None)
        elif call.purpose != Purpose.PING:
            seconds = max(now - call.began_at, report.seconds)
            worker.worked_at = now
            worker.service_times.observe(seconds)
            if call.timed:
                self._time(call, seconds, report.seconds)
            if not worker.slow_streak:
                self.times.trip.add(max(now - call.sent_at - report.waited - report.seconds, 0))
            if call.pieces:
                worker.failure_streak = 0
        self._settle(worker)
        if worker.call:
            if call is running:
                self._expect(worker.call, now - self.times.trip.median)
            self._occupy(worker.call, now)

    def too_slow(self, call: Call, now: float) -> str | None:
        """The cause for which a returned call's worker is to be replaced, if it has stayed slow for too long."""
        if call.worker.slow_streak < REPLACEMENT:
            return None
        return f"it stayed {(now - call.began_at) / call.expected:.0f} times slower"

    def next_to_end(self) -> tuple[Worker, float] | None:
        """The worker that would take a second call first, and when to send that, so that its device does not wait."""
        if not self.availability.busy or len(self.workers) > self._size:
            return None
        *_, worker = self.availability.busy[0]
        running = worker.calls[0]
        alone = running.optional or running.dropped or running.purpose == Purpose.TRIAL
        if len(worker.calls) > 1 or alone or not running.pieces:
            return None
        return worker, running.due_at - min(
            2 * self.times.trip.high + COPYING * running.expected, running.expected / 2
        )

    def replace(self, worker: Worker, cause: str, now: float) -> None:
        """Stops the worker's process. The next starts at once, or ever later if they keep failing."""
        streak = worker.failure_streak
        worker.start_at = now + (min(LONGEST_BACK_OFF, 2.0 ** min(streak - 1, 10)) if streak else 0)
        if worker.call:
            self.availability.release(worker.call)
        worker.calls, worker.cause, worker.slow_streak = [], cause, 0
        worker.failure_streak += 1
        worker.restarts += 1
        self._slow.discard(worker)
        self.consensus.leave(worker)
        self._become(worker, Health.RESTARTING)
        if worker in self.draining:  # Another has its place already.
            self._give_up(worker)
            self._fit()
        else:
            self._stopped.append(worker)

    def stuck(self, now: float) -> list[Call]:
        """The calls that have been out so long that their workers count as frozen.

        To Ray, a frozen process is alive for ever.
        """
        calls = (worker.call for worker in self.workers.values() if worker.call)
        return [call for call in calls if now - call.began_at > max(self.policy.stall_s, 20 * call.expected)]

    def checks(self, now: float) -> list[Call]:
        """Probes for workers whose speed or answers are in doubt, and pings for those that have long been idle.

        One that is passed over for being slow gets a probe instead, or its recovery would go unseen.
        """
        calls = []
        for worker in (worker for worker in self.workers.values() if not worker.call):
            silence, unproven = now - worker.heard_at, len(worker.speed.recent) < MIN_SAMPLES
            rested = silence > min(PING_AFTER, PROBE_AFTER * self.times.seconds(worker.speed))
            if (
                worker.state == Health.PROBATION
                or (worker.state == Health.DISAGREEING and self.unchecked(worker, now))
                or ((rested or unproven) and self.availability.passes_over(worker))
            ):
                calls.append(Call(worker, Purpose.PROBE))
            elif worker.state == Health.READY and silence > PING_AFTER:
                calls.append(Call(worker, Purpose.PING))
        return calls

    def unchecked(self, worker: Worker, now: float, periods: int = 1) -> bool:
        """Whether it is time to compare a worker's answer with the others'."""
        period = max(CHECK_EVERY, CHECK_SERVICE_TIMES * worker.speed.seconds)
        return bool(worker.profile.fingerprint) and now > worker.checked_at + periods * period

    def to_start(self, now: float) -> list[Worker]:
        due = [w for w in self.workers.values() if w.state == Health.RESTARTING and w.start_at <= now]
        for worker in due:
            worker.start_at = inf
            self._become(worker, Health.STARTING)
        return due

    def to_stop(self) -> list[Worker]:
        stopped, self._stopped = self._stopped, []
        return stopped

    def rate(self, now: float) -> float:
        """The inputs a second that the answering workers can do."""
        answering = Counter(
            w.profile.hardware for w in self.workers.values() if self.state(w, now) == "ready"
        )
        lanes = sum(n if hardware.overlaps else min(n, hardware.lanes) for hardware, n in answering.items())
        batch = self.times.batch(EXACT)
        return lanes * batch / self.times.seconds(self.times.typical, EXACT, batch)

    def state(self, worker: Worker, now: float) -> str:
        """The state that an operator sees."""
        stalled = worker.call and _is_slow(now - worker.call.began_at - 1, worker.call.expected)
        return "stalled" if stalled else worker.state.value

    def cause(self, worker: Worker) -> str | None:
        """Why a worker gets no work, or else why it was last replaced."""
        return self.consensus.objection(worker) if worker.state == Health.DISAGREEING else worker.cause

    def _fit(self) -> None:
        """Adds or removes workers, until the pool has its size."""
        self._size = self._wanted + len(self.draining) - len(self._retired)
        while len(self.workers) - len(self.draining) < self._wanted:
            worker = Worker(next(self._ids))
            self.workers[worker.id] = worker
        self.shed()

    def _surplus(self) -> list[Worker]:
        staying = [worker for worker in self.workers.values() if worker not in self.draining]
        return [*self._retired, *(staying if len(staying) > self._wanted else ())]

    def _expect(self, call: Call, begins_at: float) -> None:
        expected = self.times.seconds(call.worker.speed, *call.shape)
        call.began_at, call.due_at = begins_at, begins_at + expected
        call.late_at = begins_at + self.times.late(expected)

    def _occupy(self, call: Call, now: float) -> None:
        if call.worker.state == Health.READY:
            gives_way = call.purpose == Purpose.PING or call.optional
            self.availability.occupy(call, now if gives_way else call.due_at)

    def _check(self, worker: Worker, fingerprint: Fingerprint | None, now: float) -> None:
        worker.checked_at = now
        if fingerprint and self.consensus.vote(worker, fingerprint, self.places):
            self._resettle(but=worker)

    def _resettle(self, but: Worker | None = None) -> None:
        """Recomputes the health of idle workers. A busy one's is recomputed when its call returns."""
        for worker in self.workers.values():
            if worker is not but and worker.state in _RUNNING and not worker.call:
                self.availability.remove(worker)
                self._settle(worker)

    def _give_up(self, worker: Worker) -> None:
        if worker.state != Health.RESTARTING:
            self._become(worker, Health.RESTARTING)
        self._slow.discard(worker)
        self.consensus.leave(worker)
        self.draining.pop(worker, None)
        self._retired.discard(worker)
        self._stopped.append(self.workers.pop(worker.id))

    def _settle(self, worker: Worker) -> None:
        """Sets a running worker's health, from its speed and from the vote on its answers."""
        healthy = Health.PROBATION if worker.slow_streak >= PROBATION else Health.READY
        self._become(worker, healthy if self.consensus.trusts(worker) else Health.DISAGREEING)

    def _time(self, call: Call, seconds: float, on_device: float | None) -> None:
        """Learns from a call's time. `on_device` is None if the call was dropped."""
        worker, shape = call.worker, call.shape
        expected = self.times.seconds(worker.speed, *shape)
        self._slow.discard(worker)
        if on_device is None or _is_slow(seconds, max(expected, call.expected)):
            worker.stragglers += 1
            worker.slow_streak += 1
            self._slow.add(worker)
            if not self._everyone_is_slow(worker):
                return
            # No worker is to blame, so the expectation changes. Each worker's next call corrects this guess.
            for other in self.workers.values():
                other.speed, other.slow_streak = Speed(other.speed.seconds * seconds / expected), 0
            self._slow.clear()
        elif worker.state == Health.PROBATION or (not call.pieces and GRADE * seconds < expected):
            worker.speed = Speed(worker.speed.seconds)  # The probe says more than the calls before it.
        worker.slow_streak = 0
        if on_device is not None:
            self.times.observe(worker.speed, shape, on_device)

    def _everyone_is_slow(self, worker: Worker) -> bool:
        """Whether the whole pool has slowed: this worker for two calls in a row, and half of the others too.

        A pause of the machine makes only one call of each worker slow.
        """
        others = self.serving - 1 if worker.state == Health.READY else self.serving
        slow = sum(other.state == Health.READY for other in self._slow if other is not worker)
        return 2 * slow >= others and worker.slow_streak > 1

    def _become(self, worker: Worker, state: Health) -> None:
        assert state in TRANSITIONS[worker.state], (worker.state, state)
        if worker.state == Health.READY:
            self.serving -= 1
        worker.state = state
        if state == Health.READY:
            self.serving += 1
            self.availability.add(worker)
        else:
            self.availability.remove(worker)
