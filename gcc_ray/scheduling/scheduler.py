"""The scheduler: events update its state, and `decide` acts on that state.

The coordinator, the simulator and the tests all drive it.
"""

from collections import Counter
from math import inf
from typing import assert_never

from gcc_ray.codes import Code
from gcc_ray.codes.base import Array
from gcc_ray.scheduling.codeword import layout_of
from gcc_ray.scheduling.events import (
    Arrived,
    Decisions,
    Draining,
    Event,
    Failed,
    Left,
    PeersRecorded,
    PeersSampled,
    PeersVoted,
    Resized,
    Returned,
    Started,
)
from gcc_ray.scheduling.open_requests import OpenRequests
from gcc_ray.scheduling.quality.agreements import Agreements
from gcc_ray.scheduling.quality.audit import Audit
from gcc_ray.scheduling.quality.monitor import Monitor
from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.quality.sampling import Sampler
from gcc_ray.scheduling.queue.admission import Admission
from gcc_ray.scheduling.queue.batching import BatchSizer
from gcc_ray.scheduling.queue.queue import Queue
from gcc_ray.scheduling.recovery.cancellation import Canceller
from gcc_ray.scheduling.recovery.retry import Retries
from gcc_ray.scheduling.recovery.spares import Spares
from gcc_ray.scheduling.reports import Report
from gcc_ray.scheduling.requests import EXACT, Answer, Request
from gcc_ray.scheduling.state import Call, Health, Item, Piece, Policy, Purpose, Worker
from gcc_ray.scheduling.workers.pool import OVERDUE, Pool
from gcc_ray.scheduling.workers.quarantine import Quarantine

# Seconds between looks at the things that are in no hurry: timeouts, health and the audit.
TICK = 0.1
# Without a deadline, an input waits for its exact answer until its call is late, and then for this many calls' time.
IMPLICIT_SLACK = 1.5
# With this many inputs in the queue, a worker gets its next call before it has ended the running one.
BACKLOG = 3
# The counter that each kind of extra read adds to.
COUNTERS = {
    Purpose.TRIAL: "retries",
    Purpose.RETRY: "retries",
    Purpose.HEDGE: "hedges",
    Purpose.SPARE: "spares",
    Purpose.AUDIT: "audits",
    Purpose.REFINEMENT: "refinements",
}
# The kinds of call whose free room is filled with other inputs.
FILLED = Purpose.ORIGINAL, Purpose.RETRY, Purpose.HEDGE, Purpose.REFINEMENT


class Scheduler:
    """Decides which worker reads which input, and when a request is answered.

    - `pool`: the workers, their health and their speeds.
    - `ladder`: the cheap reads that are in use.
    - `admission`: the rule by which requests are accepted. It is asked before a request has `Arrived`.
    - `queue`: the inputs that wait for their first try.
    - `retries`: the inputs that need another try.
    - `open`: the requests that have no answer yet.
    - `counters`: the totals that the status and the metrics show.
    - `answers`: the number of answers that each read has given, by its name.
    """

    def __init__(
        self, code: Code, policy: Policy, audit: Audit | None = None, monitor: type[Monitor] = Monitor
    ) -> None:
        self.code, self.audit = code, audit
        layout_of(code)  # This may load SciPy, which no request should wait for.
        pool = self.pool = Pool(policy)
        self.monitor = monitor(pool, audit)
        ladder = self.ladder = Ladder(pool.times, audit, policy, self.monitor)
        self.sizer, self.quarantine = BatchSizer(pool, ladder), Quarantine(pool)
        self.agreements = Agreements(pool.times, ladder, audit)
        self.queue = Queue(
            pool,
            ladder,
            self.sizer,
            self.agreements,
            audit,
            policy,
            lambda taken: self.open.encode(taken, self.code),
        )
        self.admission = Admission(pool, ladder, self.queue)
        self.retries = Retries(pool, ladder, self.sizer, self.quarantine, policy)
        self.spares, self.canceller = Spares(pool, ladder), Canceller(pool)
        self.sampler = Sampler(audit, ladder, pool.times)
        self.open = OpenRequests(self.queue, self.retries, self.quarantine, self._closed, self._finished)
        self.requests = self.open.items
        self.counters: Counter[str] = Counter()
        self.answers: Counter[str] = Counter()
        self._decisions = Decisions()
        self._tick_at = -inf

    def handle(self, event: Event, now: float) -> None:
        match event:
            case Arrived(request):
                self.open.add(request, self.code, now)
                self.canceller.arrived(len(request.inputs), now)
            case Returned(call, report):
                if call.out:
                    self._returned(call, report, now)
                    self.pool.shed()
            case Left(request):
                self.open.forget(request, now)
            case Started(worker, profile):
                if self.pool.workers.get(worker.id) is worker:  # Its place may have been given up meanwhile.
                    self.pool.started(worker, profile, now)
                    self.ladder.learn(profile.rungs)
            case Failed(worker, cause, with_node):
                self._failed(worker, cause, now, with_node)
            case Draining(worker, gone_at):
                self.pool.drain(worker, gone_at, now)
            case Resized(size, places, elsewhere):
                self.pool.resize(size, places, elsewhere)
            case PeersVoted(ballots):
                self.pool.add_ballots(ballots)
            case PeersRecorded(records):
                if self.quarantine.records.merge(records, now):
                    self.open.touch(self.retries.urgent)
            case PeersSampled(findings):
                self.agreements.pool(findings)
            case _:
                assert_never(event)

    def retune(self, policy: Policy) -> None:
        """Changes the hedge budget, the least agreement and the stall time. The policy's other fields are fixed."""
        self.pool.policy = self.ladder.policy = policy
        self.retries.budget = policy.hedge_budget

    def decide(self, now: float, contended: bool = False) -> Decisions:
        """Decides what to do now.

        `contended` says whether the CPU is short, because inputs are being decoded on all of its spare cores.
        """
        decisions, availability = self._decisions, self.pool.availability
        self.sizer.weigh(contended, self.queue.tightest(now))
        for late in availability.advance(now):
            self.open.touch(item for each in late.worker.calls for item in each.items)
        if now >= self._tick_at:
            self._tick(now)
        self.open.review(now)
        while (worker := availability.first()) and (call := self._next_call(worker, now)):
            self._send(call, now)
        prefetch_at, held_until = self._prefetch(now), self.queue.held_until(self.code, now)
        decisions.drop += self.canceller.due(len(self.queue) + len(self.retries), now)
        decisions.stop += self.pool.to_stop()
        timers = (
            self.retries.reviews,
            availability.lateness,
            self.canceller.unwanted,
            self.canceller.preempted,
        )
        decisions.wake_at = min(self._tick_at, prefetch_at, held_until, *(each.next_at for each in timers))
        self._decisions = Decisions()
        return decisions

    def _next_call(self, worker: Worker, now: float) -> Call | None:
        """The most urgent call for a free worker. It may go to another worker that is as free, and better placed."""
        queue, retries = self.queue, self.retries
        if retries.urgent and (call := retries.trial(now) or retries.call(worker, now)):
            return call
        if (
            self._is_overdue(worker, now)
            and queue.can_afford_a_call(now)
            and (call := self._check(worker, now))
        ):
            return call
        if call := queue.call(worker, self.code, now) or retries.hedge(worker, now):
            return call
        if queue or retries:
            return None
        return self._optional_call(worker, now)

    def _optional_call(self, worker: Worker, now: float) -> Call | None:
        """A spare, a probe or a sample for the audit, which no answer waits for.

        It is dropped as soon as other work wants its worker, if that frees the worker sooner.
        """
        wanted = self.spares or self.sampler.wants_sample(now) or self.pool.unchecked(worker, now)
        if not (wanted and self.canceller.delays_nobody(worker)):
            return None
        if call := self.spares.call(worker, now) or self._check(worker, now):
            call.optional = call.interruptible and self.canceller.is_preemptible(call.worker)
        return call

    def _is_overdue(self, worker: Worker, now: float) -> bool:
        """Whether a probe or the audit has waited too long for a worker that nothing else needs."""
        return self.pool.unchecked(worker, now, OVERDUE) or self.sampler.overdue(now)

    def _check(self, worker: Worker, now: float) -> Call | None:
        """A probe of this worker if one is due, or else a sample for the audit."""
        if self.pool.unchecked(worker, now):
            return Call(worker, Purpose.PROBE)
        return self.sampler.call(worker, now)

    def _prefetch(self, now: float) -> float:
        """Sends each worker its next call just before it ends the running one, if there is a backlog.

        Returns the moment at which to do so again.
        """
        enough = min(self.pool.times.shallow(EXACT), BACKLOG)
        while len(self.queue) >= enough and not self.retries.urgent and (ending := self.pool.next_to_end()):
            worker, moment = ending
            if moment > now:
                return moment
            if self._is_overdue(worker, now) or not (call := self.queue.call(worker, self.code, now)):
                break
            self._send(call, now)
        return inf

    def _tick(self, now: float) -> None:
        """Does the work that is in no hurry: timeouts, health checks, and learning from recent calls."""
        self._tick_at = now + TICK
        self.open.time_out(now)
        for call in self.pool.stuck(now):
            self._failed(call.worker, f"it gave no answer in {now - call.began_at:.0f} s", now)
        self.pool.retire(now)
        self._decisions.start += self.pool.to_start(now)
        for call in self.pool.checks(now):
            self.pool.send(call, now)
            self._decisions.send.append(call)
        self.quarantine.tick(now)
        self.queue.tick(now)
        self.spares.prune(now)
        self.sampler.tick(now)
        self.monitor.tick(now)
        self.pool.times.refresh()
        self.ladder.refresh()

    # Requests

    def _closed(self, item: Item, now: float) -> None:
        self.sampler.answered(item, self.queue.tightest(now), now)
        if item.held_until > -inf:
            self.queue.lane(item.request.caller, now).second_reads.forget(item)
        if item.reads:
            self.canceller.let_go((call for _, call in item.reads), now)

    def _finished(self, request: Request) -> None:
        for outcome in request.outcomes.values():
            if isinstance(outcome, Answer):
                self.counters["exact" if outcome.exact else "recovered"] += 1
                self.answers[outcome.read] += 1
            else:
                self.counters["failed"] += 1
        self.agreements.finished(request)
        self._decisions.finished.append(request)

    # Calls

    def _send(self, call: Call, now: float) -> None:
        self._fill(call)
        self.queue.sent(call)
        self.pool.send(call, now)
        self._decisions.send.append(call)
        self._decisions.drop += self.canceller.sent(call)
        times = self.pool.times
        wait_until = call.began_at + times.late((1 + IMPLICIT_SLACK) * call.expected) + times.trip.high
        for piece in call.pieces:
            for item in piece.serves:
                item.reads.append((piece, call))
                if piece.purpose == Purpose.ORIGINAL:
                    item.unsent -= 1
                    item.implicit_deadline = max(item.implicit_deadline, wait_until)
                else:
                    self.open.changed[item] = None
            if piece.purpose in COUNTERS:
                self.counters[COUNTERS[piece.purpose]] += 1
        if call.purpose != Purpose.AUDIT:
            self.counters["evaluations"] += len(call.pieces)
            self.retries.earn(len(call.pieces))
        self.spares.sent(call)
        if self.open.changed:
            self.open.review(now)

    def _fill(self, call: Call) -> None:
        """Adds inputs to an exact call for as long as they make it no slower."""
        if call.rung or call.purpose not in FILLED:
            return
        pieces, limit = call.pieces, call.worker.batch_limit or inf
        most = int(min(self.pool.times.room(EXACT, len(pieces)), limit))
        if len(pieces) < most and call.purpose != Purpose.ORIGINAL and self.queue:
            pieces += self.queue.take(most - len(pieces), self.code)
        if len(pieces) < most and call.purpose == Purpose.ORIGINAL and self.retries.to_hedge:
            pieces += self.retries.hedges(most - len(pieces))

    def _returned(self, call: Call, report: Report, now: float) -> None:
        self._ended(call, "dropped" if report.dropped else "answered", now)
        self.pool.returned(call, report, now)
        worker = call.worker
        if worker.call:
            # The next call counted as late while it waited behind this one, and may now be on time again.
            self.open.touch(item for item in worker.call.items if item in self.retries)
        if report.faults:
            self.ladder.refresh()
        if call.purpose == Purpose.AUDIT:
            self.sampler.ended(report.dropped)
        cause = self.pool.too_slow(call, now)
        if report.dropped:
            self.counters["dropped"] += 1
        else:
            self.monitor.returned(call)
            if self.pool.consensus.trusts(worker):
                for piece, output in zip(call.pieces, report.outputs, strict=True):
                    self._record_output(piece, call, output, report.cause, now)
                if report.cause and all(output is not None for output in report.outputs):
                    cause = report.cause
        if cause:
            self._replace(worker, cause, now)

    def _record_output(
        self, piece: Piece, call: Call, output: Array | None, cause: str | None, now: float
    ) -> None:
        """Records a piece's output, or that the model failed on it."""
        codeword = piece.codeword
        if output is None:
            for shown in piece.items:
                shown.needs_exact = True
            if piece.source:
                self.quarantine.failed(piece.source, call.worker, cause or "")
            return
        if item := piece.source:
            item.outcome = Answer(output)
            if item.first_read:
                self.agreements.read_exactly(item, output)
            elif piece.purpose == Purpose.REFINEMENT:
                self.sampler.read_again(item, output)
            if item.index in codeword.layout.original:
                codeword.put(codeword.layout.original[item.index], output)
            for worker, fault in self.quarantine.succeeded(item, now).items():
                self._replace(worker, fault, now)
        elif piece.shard is not None:
            codeword.put(piece.shard, output)
            self.sampler.spared(piece.items)
        elif piece.rung:
            for item, row in zip(piece.items, output if len(piece.items) > 1 else [output], strict=True):
                if item.open:
                    self._read_cheaply(item, piece, row, now)
        if call.purpose == Purpose.AUDIT and not piece.mixture:
            self.sampler.read(piece, output)
        if codeword.has_mixture:
            self.open.touch(piece.siblings or piece.items[0].siblings)

    def _read_cheaply(self, item: Item, piece: Piece, output: Array, now: float) -> None:
        assert piece.rung
        self.ladder.offer(item, piece.rung, output)
        if item.first_read and piece.purpose == Purpose.ORIGINAL:
            self.agreements.read_cheaply(item, piece.rung, output, now)
        elif piece.purpose == Purpose.ORIGINAL:
            self.queue.hold(item, now)

    def _ended(self, call: Call, result: str, now: float) -> None:
        call.result, call.ended_at = result, now
        self.canceller.ended(call)
        for piece in call.pieces:
            for item in piece.serves:
                item.reads.remove((piece, call))
                self.open.changed[item] = None

    def _failed(self, worker: Worker, cause: str, now: float, with_node: bool = False) -> None:
        # A machine that shuts down may end its workers before Ray's own processes.
        if with_node or worker in self.pool.draining:
            worker.failure_streak = 0
        elif worker.call:
            self.monitor.died(worker.call, now)
            cause = self.quarantine.died(worker, cause, now)
        self._replace(worker, cause, now)
        # Suspects may have waited for a try on this worker, or be copies of the input that it died with.
        self.open.touch(self.retries.urgent)

    def _replace(self, worker: Worker, cause: str, now: float) -> None:
        if worker.calls:
            worker.stragglers += 1
        for call in worker.calls:
            self._ended(call, "lost", now)
        if worker.state != Health.RESTARTING:
            self.pool.replace(worker, cause, now)
