"""The workers' health: who may take work, who is replaced, and when."""

from collections import Counter
from collections.abc import Sequence
from itertools import count
from math import inf

from gcc_ray.scheduling.consensus import Ballot, Consensus
from gcc_ray.scheduling.records import Call, Health, Policy, Purpose, Speed, Task, Worker
from gcc_ray.scheduling.reports import Fingerprint, Profile, Report
from gcc_ray.scheduling.requests import EXACT
from gcc_ray.scheduling.roster import Roster
from gcc_ray.scheduling.timing import Times

PING_AFTER = 5.0
LONGEST_BACK_OFF = 30.0
# A call that takes this many times what its own worker usually does is slow: contention does not explain it.
SLOW = 4
# Calls in a row, slow or dropped when late, that take a worker off real work, and that get it replaced.
PROBATION, REPLACEMENT = 2, 5
# Calls that a worker's speed must rest on before it is left alone for being slow.
PROOF = 3

# Between the checks of a worker's answers: at least so many seconds, and so many of its service times.
CHECK_EVERY = 10.0, 100

_RUNNING = {Health.READY, Health.PROBATION, Health.DISAGREEING}
TRANSITIONS = {
    Health.RESTARTING: {Health.STARTING},
    Health.STARTING: {Health.READY, Health.DISAGREEING, Health.RESTARTING},
} | dict.fromkeys(_RUNNING, _RUNNING | {Health.RESTARTING})


def _is_slow(seconds: float, expected: float) -> bool:
    return seconds > SLOW * expected + 0.05


class Pool:
    def __init__(self, policy: Policy) -> None:
        self.workers: dict[int, Worker] = {}
        self.times = Times()
        self.roster = Roster(self.times, policy.worker_batch)
        self.consensus = Consensus()
        self.serving = 0
        self._size = self._places = 0
        self._policy = policy
        self._stopped: list[Worker] = []
        self._ids = count()
        self._slow: set[Worker] = set()

    def resize(self, size: int, places: int) -> None:
        self._size, self._places = size, max(size, places)
        while len(self.workers) < size:
            worker = Worker(next(self._ids))
            self.workers[worker.id] = worker
        self.shed()

    def shed(self) -> None:
        """Gives up the places beyond its size: vacant ones first, and none that has a call out."""
        while len(self.workers) > self._size and (spare := [w for w in self.workers.values() if not w.call]):
            # What it keeps stays spread over the nodes.
            nodes = Counter(worker.profile.node for worker in self.workers.values())
            self._give_up(max(spare, key=lambda w: (w.state not in _RUNNING, nodes[w.profile.node], w.id)))

    def hear(self, ballots: Sequence[Ballot]) -> None:
        if self.consensus.hear(ballots, self._places):
            self._resettle()

    def started(self, worker: Worker, profile: Profile, now: float) -> None:
        worker.profile, worker.speed, worker.batch_limit = (
            profile,
            self.times.seed(profile),
            profile.batch_limit,
        )
        worker.heard_at, worker.worked_at, worker.twin_fault = now, now, profile.twin_fault
        self._check(worker, profile.fingerprint, now)
        self._settle(worker)

    def send(self, task: Task, now: float) -> Call:
        worker, load = task.worker, task.load
        expected = self.times.expected(worker.speed, load)
        due_at, late_at = now + expected, now + self.times.late(expected)
        worker.call = Call(worker, task.purpose, task.pieces, task.optional, load, now, due_at, late_at)
        if worker.state == Health.READY:
            gives_way = task.purpose == Purpose.PING or (task.optional and worker.call.interruptible)
            self.roster.occupy(worker.call, now if gives_way else due_at)
        return worker.call

    def returned(self, call: Call, report: Report, now: float) -> None:
        worker, seconds = call.worker, now - call.sent_at
        worker.call, worker.heard_at = None, now
        self.roster.release(call)
        worker.batch_limit = report.batch_limit or worker.batch_limit
        worker.twin_fault = report.twin_fault or worker.twin_fault
        if call.purpose == Purpose.PROBE and not report.dropped:
            self._check(worker, report.fingerprint, now)
        if report.dropped:
            # How long it would have taken is unknown. If that happens again, a probe finds out.
            if now > call.late_at:
                self._time(call, seconds, dropped=True)
        elif call.purpose != Purpose.PING:
            worker.worked_at = now
            worker.service_times.observe(seconds)
            self._time(call, seconds, dropped=False)
            if call.pieces:
                worker.failure_streak = 0
        if worker.slow_streak >= REPLACEMENT:
            self.replace(worker, f"it stayed {seconds / call.expected:.0f} times slower", now)
        else:
            self._settle(worker)

    def replace(self, worker: Worker, cause: str, now: float) -> None:
        """Stops the worker's process. The next starts at once, or ever later if they keep failing."""
        streak = worker.failure_streak
        worker.start_at = now + (min(LONGEST_BACK_OFF, 2.0 ** min(streak - 1, 10)) if streak else 0)
        if worker.call:
            self.roster.release(worker.call)
        worker.call, worker.cause, worker.slow_streak = None, cause, 0
        worker.failure_streak += 1
        worker.restarts += 1
        self._slow.discard(worker)
        self.consensus.leave(worker)
        self._become(worker, Health.RESTARTING)
        self._stopped.append(worker)

    def stuck(self, now: float) -> list[Call]:
        """The watchdog. To Ray, a frozen process is alive for ever."""
        calls = (worker.call for worker in self.workers.values() if worker.call)
        return [call for call in calls if now - call.sent_at > max(self._policy.stall_s, 20 * call.expected)]

    def checks(self, now: float) -> list[Task]:
        """Probes for workers whose speed or answers are in doubt, and pings for those that have long been idle.

        One that is passed over for being slow gets a probe instead, or its recovery would go unseen.
        """
        tasks = []
        for worker in (worker for worker in self.workers.values() if not worker.call):
            rested = worker.state == Health.READY and now - worker.heard_at > PING_AFTER
            unproven = worker.state == Health.READY and len(worker.speed.recent) < PROOF
            if (
                worker.state == Health.PROBATION
                or (worker.state == Health.DISAGREEING and self.check(worker, now))
                or ((rested or unproven) and self.roster.passes_over(worker))
            ):
                tasks.append(Task(worker, Purpose.PROBE))
            elif rested:
                tasks.append(Task(worker, Purpose.PING))
        return tasks

    def check(self, worker: Worker, now: float) -> Task | None:
        """A probe, if it is time to compare a worker's answer with the others'."""
        due = now > worker.checked_at + max(CHECK_EVERY[0], CHECK_EVERY[1] * worker.speed.seconds)
        return Task(worker, Purpose.PROBE, optional=True) if due and worker.profile.fingerprint else None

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
        """Inputs a second, from the workers that answer."""
        answering = Counter(
            w.profile.hardware for w in self.workers.values() if self.state(w, now) == "ready"
        )
        lanes = sum(n if hardware.overlaps else min(n, hardware.lanes) for hardware, n in answering.items())
        batch = self._policy.worker_batch
        return lanes * batch / self.times.seconds(self.times.typical, EXACT, batch)

    def state(self, worker: Worker, now: float) -> str:
        """The state that an operator sees."""
        stalled = worker.call and _is_slow(now - worker.call.sent_at - 1, worker.call.expected)
        return "stalled" if stalled else worker.state.value

    def cause(self, worker: Worker) -> str | None:
        """Why it gets no work, or else why it was last replaced."""
        return self.consensus.objection(worker) if worker.state == Health.DISAGREEING else worker.cause

    def _check(self, worker: Worker, fingerprint: Fingerprint | None, now: float) -> None:
        worker.checked_at = now
        if fingerprint and self.consensus.vote(worker, fingerprint, self._places):
            self._resettle(but=worker)

    def _resettle(self, but: Worker | None = None) -> None:
        """Those that have a call out are seen to when it returns."""
        for worker in self.workers.values():
            if worker is not but and worker.state in _RUNNING and not worker.call:
                self.roster.remove(worker)
                self._settle(worker)

    def _give_up(self, worker: Worker) -> None:
        if worker.state != Health.RESTARTING:
            self._become(worker, Health.RESTARTING)
        self._slow.discard(worker)
        self.consensus.leave(worker)
        self._stopped.append(self.workers.pop(worker.id))

    def _settle(self, worker: Worker) -> None:
        healthy = Health.PROBATION if worker.slow_streak >= PROBATION else Health.READY
        self._become(worker, healthy if self.consensus.trusts(worker) else Health.DISAGREEING)

    def _time(self, call: Call, seconds: float, dropped: bool) -> None:
        worker, expected = call.worker, self.times.expected(call.worker.speed, call.load)
        self._slow.discard(worker)
        if dropped or _is_slow(seconds, max(expected, call.expected)):
            worker.stragglers += 1
            worker.slow_streak += 1
            self._slow.add(worker)
            if not self._everyone_is_slow(worker):
                return
            # Then it is the expectation that has to change. Each one's next call corrects this guess.
            for other in self.workers.values():
                other.speed, other.slow_streak = Speed(other.speed.seconds * seconds / expected), 0
            self._slow.clear()
        elif worker.state == Health.PROBATION:
            worker.speed = Speed(worker.speed.seconds)
        worker.slow_streak = 0
        self.times.observe(worker.speed, call.load, seconds)

    def _everyone_is_slow(self, worker: Worker) -> bool:
        """Half of the others, and this one twice: a pause of the machine makes one call of each slow."""
        others = self.serving - (worker.state == Health.READY)
        slow = sum(other.state == Health.READY for other in self._slow if other is not worker)
        return 2 * slow >= others and worker.slow_streak > 1

    def _become(self, worker: Worker, state: Health) -> None:
        assert state in TRANSITIONS[worker.state], (worker.state, state)
        self.serving += (state == Health.READY) - (worker.state == Health.READY)
        worker.state = state
        if state == Health.READY:
            self.roster.add(worker)
        else:
            self.roster.remove(worker)
