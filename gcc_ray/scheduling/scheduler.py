"""The books behind the policy: events update them, and `decide` acts on them.

The coordinator, the simulator and the tests all drive this class.
"""

from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from math import inf
from typing import assert_never

from gcc_ray.codes import Code, Uncoded
from gcc_ray.codes.base import Array
from gcc_ray.errors import OverloadedError, TimedOutError
from gcc_ray.scheduling.audit import Audit
from gcc_ray.scheduling.codeword import Codeword, layout_of
from gcc_ray.scheduling.dispatch import Dispatcher
from gcc_ray.scheduling.events import (
    Announced,
    Arrived,
    Decisions,
    Event,
    Failed,
    Heard,
    Left,
    Resized,
    Returned,
    Started,
)
from gcc_ray.scheduling.line import Taken
from gcc_ray.scheduling.pool import Pool
from gcc_ray.scheduling.records import Call, Health, Item, Piece, Policy, Purpose, Stage, Task, Worker
from gcc_ray.scheduling.reports import Report
from gcc_ray.scheduling.requests import Answer, Outcome, Request
from gcc_ray.scheduling.review import Review
from gcc_ray.scheduling.timing import JITTER

# Seconds between looks at the things that are in no hurry: timeouts, health and the audit.
TICK = 0.1
COUNTERS = {
    Purpose.TRIAL: "retries",
    Purpose.RESCUE: "retries",
    Purpose.HEDGE: "hedges",
    Purpose.REFINEMENT: "refinements",
    Purpose.SPARE: "spares",
    Purpose.AUDIT: "audits",
}
_TIMED_OUT = TimedOutError("no worker answered for this input within the request's timeout")


class Scheduler:
    def __init__(self, code: Code, policy: Policy, audit: Audit | None = None) -> None:
        self.code, self.audit = code, audit
        layout_of(code)  # This may load SciPy, which no request should wait for.
        self.pool = Pool(policy)
        self.parts = Dispatcher(self.pool, policy, audit, self._encode)
        self.requests: dict[Request, list[Item]] = {}
        self.counters: Counter[str] = Counter()
        self.answers: Counter[str] = Counter()  # By the name of the read.
        self._decisions = Decisions()
        self._code_for = lru_cache(None)(lambda code, k, exact: Uncoded(k) if exact else code.resized(k))
        self._tick_at = -inf

    def handle(self, event: Event, now: float) -> None:
        self.pool.roster.advance(now)
        match event:
            case Announced(request):
                with self._refusing(request):
                    self.parts.queue.screen(request, self.code, now)
            case Arrived(request):
                self._admit(request, now)
            case Left(request):
                self._forget(request)
            case Returned(call, report):
                if call.out:
                    self._returned(call, report, now)
                    self.pool.shed()
            case Started(worker, profile):
                if self.pool.workers.get(worker.id) is worker:  # Its place may have been given up meanwhile.
                    self.pool.started(worker, profile, now)
                    self.parts.ladder.learn(profile.rungs)
            case Failed(worker, cause):
                self._failed(worker, cause, now)
            case Resized(size, places):
                self.pool.resize(size, places)
            case Heard(ballots):
                self.pool.hear(ballots)
            case _:
                assert_never(event)

    def decide(self, now: float) -> Decisions:
        parts, roster, decisions = self.parts, self.pool.roster, self._decisions
        roster.advance(now)
        if now >= self._tick_at:
            self._tick(now)
        self._review(now)
        while (worker := roster.first()) and (task := parts.next_task(worker, self.code, now)):
            self._send(task, now)
            self._review(now)
        decisions.drop += parts.dropper.due(parts.workers_wanted(), now)
        decisions.stop += self.pool.to_stop()
        agendas = parts.board.reviews, roster.lateness, parts.dropper.unwanted, parts.dropper.giving_way
        decisions.wake_at = min(self._tick_at, *(agenda.next_at for agenda in agendas))
        self._decisions = Decisions()
        return decisions

    def _tick(self, now: float) -> None:
        self._tick_at = now + TICK
        for request in [request for request in self.requests if now >= request.timeout]:
            self._finish(request)
        for call in self.pool.stuck(now):
            self._failed(call.worker, f"it gave no answer in {now - call.sent_at:.0f} s", now)
        self._decisions.start += self.pool.to_start(now)
        self._decisions.send += [self.pool.send(task, now) for task in self.pool.checks(now)]
        self.parts.spares.prune(now)
        self.parts.sampler.tick(now)
        self.parts.ladder.refresh()

    # Requests

    def _admit(self, request: Request, now: float) -> None:
        self.requests[request] = []
        for at, key in enumerate(request.keys or ()):
            if error := self.parts.blame.ban(key, now):
                request.outcomes[at] = error
        positions = deque(at for at in range(len(request.inputs)) if at not in request.outcomes)
        if not positions:
            self._finish(request)
            return
        with self._refusing(request):
            self.parts.queue.admit(request, positions, self.code, now)
            self.parts.dropper.arrived(len(positions), now)

    @contextmanager
    def _refusing(self, request: Request) -> Iterator[None]:
        try:
            yield
        except OverloadedError as refusal:
            request.refusal = str(refusal)
            self.counters["refused"] += 1
            self._forget(request)
            self._decisions.finished.append(request)

    def _encode(self, taken: Taken) -> list[Piece]:
        """Makes a codeword, in which identical inputs are one item. Gives the shards that must be sent."""
        waiters: dict[object, Taken] = {}
        for request, at in taken:
            waiters.setdefault(request.keys[at] if request.keys else (request, at), []).append((request, at))
        inputs = [request.inputs[at] for (request, at), *_ in waiters.values()]
        codeword = Codeword(self._code_for(self.code, len(inputs), taken[0][0].exact), inputs)
        items = [
            Item(codeword, i, key if isinstance(key, bytes) else None, waiting)
            for i, (key, waiting) in enumerate(waiters.items())
        ]
        layout = codeword.layout
        for item in items:
            item.mates, item.unsent = items, 1 if layout.systematic else len(layout.required)
            self.parts.board.file(item, Stage.QUEUED)
            for request, _ in item.waiters:
                self.requests[request].append(item)
        self.parts.spares.add([self.parts.ladder.spare(Piece.of(items, shard)) for shard in layout.spares])
        return [Piece.of(items, shard) for shard in layout.required]

    def _review(self, now: float) -> None:
        parts = self.parts
        while items := parts.board.reviews.take(now):
            # Every outcome is in place before any request is finished, so that none misses an exact one.
            answered = {request: None for item in items for request in self._answer(item, now)}
            for request in answered:
                if len(request.outcomes) == len(request.inputs):
                    self._finish(request)

    def _answer(self, item: Item, now: float) -> list[Request]:
        """Files the item anew. Gives the requests that now have an outcome for it."""
        parts = self.parts
        outcomes: list[tuple[Request, int, Outcome | None]]
        if item.open:
            review = Review(item, parts.ladder, self.pool.times, now)
            outcomes = [(request, at, review.answer(request)) for request, at in item.waiters]
            stage = review.stage()
            parts.board.file(item, stage, review.again_at)
        else:
            outcomes = [(request, at, item.outcome) for request, at in item.waiters]
            parts.sampler.answered(item, item.mates, now)
            # Without its mates, the item is in no cycle, and its pixels are freed at once.
            item.waiters, item.mates = [], ()
            if item.unsent:
                parts.queue.purge()
            parts.board.file(item, Stage.CLOSED)
            parts.dropper.let_go((call for _, call in item.reads), now)
        for request, at, outcome in outcomes:
            if outcome:
                request.outcomes[at] = outcome
        return [request for request, _, outcome in outcomes if outcome]

    def _finish(self, request: Request) -> None:
        self._forget(request)
        for at in range(len(request.inputs)):
            outcome = request.outcomes.setdefault(at, _TIMED_OUT)
            if isinstance(outcome, Answer):
                self.counters["exact" if outcome.exact else "recovered"] += 1
                self.answers[outcome.read] += 1
            else:
                self.counters["failed"] += 1
        self._decisions.finished.append(request)

    def _forget(self, request: Request) -> None:
        items = self.requests.pop(request, [])
        for item in items:
            item.waiters = [waiter for waiter in item.waiters if waiter[0] is not request]
        self.parts.queue.remove(request)
        self.parts.board.changed(items)

    # Calls

    def _send(self, task: Task, now: float) -> None:
        call = self.pool.send(task, now)
        self._decisions.send.append(call)
        self._decisions.drop += self.parts.dropper.sent(call)
        for piece in call.pieces:
            for item in piece.serves:
                item.reads.append((piece, call))
                if call.purpose == Purpose.ORIGINAL:
                    item.unsent -= 1
                    # Time to notice that the call is late, and to try it again.
                    item.patience = max(item.patience, call.late_at + 1.5 * call.expected + 5 * JITTER)
            self.parts.board.changed(piece.serves)
        if call.purpose in COUNTERS:
            self.counters[COUNTERS[call.purpose]] += len(call.pieces)
        if call.purpose != Purpose.AUDIT:
            self.counters["evaluations"] += len(call.pieces)
            self.parts.hedger.earn(len(call.pieces))

    def _returned(self, call: Call, report: Report, now: float) -> None:
        self.pool.returned(call, report, now)
        self._ended(call)
        if report.twin_fault:
            self.parts.ladder.refresh()
        if report.dropped:
            self.counters["dropped"] += 1
            return
        self.parts.twin.ended(call, died=False)
        if not self.pool.consensus.trusts(call.worker):
            return
        for piece, output in zip(call.pieces, report.outputs, strict=True):
            if output is not None:
                self._note(piece, call, output, now)
                continue
            for item in piece.items:
                item.spoilt = True
            if piece.source:
                self.parts.blame.accuse(piece.source, call.worker, report.cause or "")
        if report.cause and all(output is not None for output in report.outputs):
            self._replace(call.worker, report.cause, now)

    def _note(self, piece: Piece, call: Call, output: Array, now: float) -> None:
        """An output is back."""
        parts, codeword = self.parts, piece.codeword
        if item := piece.source:
            item.outcome = Answer(output)
            if item.index in codeword.layout.original:
                codeword.put(codeword.layout.original[item.index], output)
            for worker, cause in parts.blame.acquit(item).items():
                self._replace(worker, cause, now)
        elif piece.shard is not None:
            codeword.put(piece.shard, output)
            parts.sampler.spared(piece.items)
        elif piece.rung:
            for item, row in zip(piece.items, output if len(piece.items) > 1 else [output], strict=True):
                if item.open:
                    parts.ladder.offer(item, piece.rung, row)
        if call.purpose == Purpose.AUDIT and not piece.mixture:
            parts.sampler.read(piece, output)
        if codeword.has_mixture:
            parts.board.changed(piece.mates or piece.items[0].mates)

    def _ended(self, call: Call) -> None:
        self.parts.dropper.ended(call)
        for piece in call.pieces:
            for item in piece.serves:
                item.reads.remove((piece, call))
            self.parts.board.changed(piece.serves)

    def _failed(self, worker: Worker, cause: str, now: float) -> None:
        if worker.call:
            self.parts.twin.ended(worker.call, died=True)
        self._replace(worker, self.parts.blame.died(worker.call, cause, now) if worker.call else cause, now)

    def _replace(self, worker: Worker, cause: str, now: float) -> None:
        if call := worker.call:
            worker.stragglers += 1
            self._ended(call)
            for item in (item for piece in call.pieces for item in piece.items):
                item.spoilt = True
        if worker.state != Health.RESTARTING:
            self.pool.replace(worker, cause, now)
