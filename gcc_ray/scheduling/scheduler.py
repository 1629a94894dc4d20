"""The policy that keeps the promise. The coordinator and the simulator both drive this class."""

from collections import Counter, deque
from dataclasses import dataclass, field
from functools import lru_cache
from math import ceil, inf
from typing import Literal

from gcc_ray.codes import Code, Uncoded
from gcc_ray.codes.base import Array
from gcc_ray.errors import InputFailedError, TimedOutError
from gcc_ray.scheduling.audit import Audit
from gcc_ray.scheduling.backlog import Backlog
from gcc_ray.scheduling.blame import ACCUSERS, Blacklist, Suspicion
from gcc_ray.scheduling.board import Board
from gcc_ray.scheduling.placement import place
from gcc_ray.scheduling.pool import Pool
from gcc_ray.scheduling.records import Answer, Call, Outcome, Piece, Policy, Report, Request, Worker
from gcc_ray.scheduling.round import Item, Round, layout_of

# Seconds between looks at the things that are in no hurry: timeouts, health and the audit.
TICK = 0.1


@dataclass
class Step:
    """What to do now. Call `step` again after any event, and at `wake_at` at the latest."""

    finished: list[Request]
    calls: list[Call] = field(default_factory=list)
    stop: list[Worker] = field(default_factory=list)
    start: list[Worker] = field(default_factory=list)
    wake_at: float = inf


class Scheduler:
    def __init__(self, code: Code, policy: Policy, audit: Audit | None = None) -> None:
        self.code, self.policy, self.audit = code, policy, audit
        layout_of(code)  # This may load SciPy, which no request should wait for.
        self.pool = Pool(policy.stall_s)
        self.backlog = Backlog(policy.isolate)
        self.counters: Counter[str] = Counter()
        self.requests: dict[Request, set[Round]] = {}
        self._board = Board()
        self._finished: list[Request] = []
        self._to_audit: deque[Round] = deque(maxlen=8)
        self._blacklist = Blacklist()
        self._code_for = lru_cache(None)(lambda k, exact: Uncoded(k) if exact else self.code.resized(k))
        self._hedge_credit = 0.0
        self._tick_at = -inf

    def submit(self, request: Request, now: float) -> None:
        self.requests[request] = set()
        for at, key in enumerate(request.keys or ()):
            if error := self._blacklist.get(key, now):
                request.outcomes[at] = error
        self.backlog.add(request, [at for at in range(len(request.inputs)) if at not in request.outcomes])
        self._finish_if_whole(request)

    def cancel(self, request: Request) -> None:
        """Drops whatever work for this request has not been sent."""
        request.done = True
        self.backlog.drop(request)
        for round in self.requests.pop(request, ()):
            self._board.changed(round)

    def returned(self, call: Call, report: Report, now: float) -> None:
        if call.worker.call is not call:
            return
        self.pool.returned(call, now)
        for (round, shard), output in zip(call.pieces, report.outputs, strict=True):
            self._end(round, shard, call, output)
            item = round.source(shard)
            if item and output is None:
                self._accuse(item, call.worker, report.cause or "")
            elif item and item.suspicion:
                self._acquit(item.suspicion, now)
        if report.cause and all(output is not None for output in report.outputs):
            self._replace(call.worker, report.cause, now)

    def failed(self, worker: Worker, cause: str, now: float) -> None:
        """The worker died, froze, broke or did not start. What it held is lost, and comes under suspicion."""
        call = worker.call
        held = {item for round, shard in call.pieces for item in round.carried(shard)} if call else set()
        for item in (item for item in held if item.open):
            item.suspicion = item.suspicion or Suspicion()
            item.suspicion.since = now
            item.suspicion.deaths += 1
            if call and call.kind == "trial":
                item.outcome = InputFailedError(f"this input crashes the model's process: {cause}")
                cause = f"an input crashed it: {cause}"
                if item.key:
                    self._blacklist.add(item.key, item.outcome, now)
        self._replace(worker, cause, now)

    def step(self, now: float) -> Step:
        step = Step(self._finished)
        if now >= self._tick_at:
            self._tick(step, now)
        self._review(now)
        if self.pool.idle:
            self._dispatch(step.calls, now)
            self._review(now)
        step.stop += self.pool.to_stop()
        step.wake_at = min(self._tick_at, self._board.reviews.next_at)
        self._finished = []
        return step

    def _tick(self, step: Step, now: float) -> None:
        self._tick_at = now + TICK
        for request in [request for request in self.requests if now >= request.timeout]:
            self._finish(request)
        for call in self.pool.stuck(now):
            self.failed(call.worker, f"it gave no answer in {now - call.sent_at:.0f} s", now)
        step.start = self.pool.to_start(now)
        step.calls += self.pool.checks(now)
        while self.audit and self._to_audit:
            self._to_audit.pop().audit(self.audit)

    def _review(self, now: float) -> None:
        for round in self._board.reviews.take(now):
            # Every outcome is in place before any request is finished, so that none misses an exact one.
            settled = list(round.review(now, self.pool.times))
            for request, at, outcome in settled:
                request.outcomes[at] = outcome
            for request, _, _ in settled:
                self._finish_if_whole(request)
            if round.open:
                self._board.file(round)
            else:
                self._board.remove(round)
                self._audit_if_over(round)

    def _dispatch(self, calls: list[Call], now: float) -> None:
        """Idle workers go first to what must be computed, then to hedges, then to spares."""
        retries = self._safe(self._board.retries(), now)
        suspects = [piece for piece in retries if _suspicion(piece)]
        self._try_alone(suspects, calls, now)
        required = [piece for piece in retries if not _suspicion(piece)] + self._board.unsent()
        if required or self.backlog.size:
            self._send_required(required, calls, now)
        if self.pool.idle and self._hedge_credit >= 1:
            self._send_hedges(calls, now)
        if self.pool.idle:
            self._send_spares(calls, now)

    def _safe(self, tries: list[Piece], now: float) -> list[Piece]:
        """Without those that could take the pool's last worker down."""
        if not tries or len(self.pool.workers) == 1 or self.pool.available(now) > 1:
            return tries
        return [piece for piece in tries if not piece.round.endangers(piece.shard, now)]

    def _send_required(self, pieces: list[Piece], calls: list[Call], now: float) -> None:
        # A fair share of what waits: more would keep work from the workers that are about to be free.
        waiting = len(pieces) + self.backlog.size * len(layout_of(self.code).required) / self.code.k
        pool = max(self.pool.available(now), 1)
        depth = min(ceil(waiting / pool), self.policy.worker_batch)
        # Twice what fits, so that a worker's batch can be filled without neighbours.
        while self.backlog.size and len(pieces) < 2 * depth * len(self.pool.idle):
            round = self._gather()
            pieces += [Piece(round, shard) for shard in round.unsent]
        for worker, hand in place(pieces, self.pool.idle, depth, pool).items():
            calls.append(self._send(worker, "work", hand, now))
            self.counters["retries"] += sum(shard >= round.code.n for round, shard in hand)

    def _send_hedges(self, calls: list[Call], now: float) -> None:
        late = self._safe(self._board.hedges(), now)
        late = [piece for piece in late if not _suspicion(piece)][: int(self._hedge_credit)]
        if late:
            depth = min(ceil(len(late) / len(self.pool.idle)), self.policy.worker_batch)
            for worker, hand in place(late, self.pool.idle, depth, 0).items():
                self._hedge_credit -= len(hand)
                self.counters["hedges"] += len(hand)
                calls.append(self._send(worker, "work", hand, now))

    def _send_spares(self, calls: list[Call], now: float) -> None:
        for round, spares in self._board.spares(now, self.pool.times.expected(1)).items():
            if self.pool.idle:
                depth = min(ceil(len(spares) / len(self.pool.idle)), round.depth)
                for worker, hand in place(spares, self.pool.idle, depth, self.pool.serving).items():
                    self.counters["spares"] += len(hand)
                    calls.append(self._send(worker, "work", hand, now))

    def _try_alone(self, suspects: list[Piece], calls: list[Call], now: float) -> None:
        for piece in suspects:
            suspicion = _suspicion(piece)
            assert suspicion
            if worker := next(filter(suspicion.may_try, self.pool.idle), None):
                self.counters["retries"] += 1
                calls.append(self._send(worker, "trial", [piece], now))
            elif worker := next((w for w in self.pool.idle if w not in suspicion.accusers), None):
                calls.append(self.pool.send(worker, "probe", (), now))

    def _gather(self) -> Round:
        """The next codeword. Identical inputs become one item."""
        items: dict[object, Item] = {}
        taken = list(self.backlog.take(self.code.k))
        for request, at in taken:
            key = request.keys[at] if request.keys else None
            items.setdefault(key or (request, at), Item(request.inputs[at], key)).waiters.append(
                (request, at)
            )
        code = self._code_for(len(items), request.exact)
        round = Round(code, list(items.values()), self.audit, self.policy.min_agreement)
        self._board.add(round)
        for request, _ in taken:
            self.requests[request].add(round)
        return round

    def _send(self, worker: Worker, kind: Literal["work", "trial"], hand: list[Piece], now: float) -> Call:
        call = self.pool.send(worker, kind, hand, now)
        for round, shard in hand:
            round.sent(shard, call)
            self._board.changed(round)
        self.counters["evaluations"] += len(hand)
        # The cap keeps a long calm from paying for a storm of hedges.
        most = max(self.policy.worker_batch, len(self.pool.workers))
        self._hedge_credit = min(self._hedge_credit + self.policy.hedge_budget * len(hand), most)
        return call

    def _replace(self, worker: Worker, cause: str, now: float) -> None:
        if call := worker.call:
            worker.stragglers += 1
            for round, shard in call.pieces:
                self._end(round, shard, call, None)
        if worker.state != "restarting":
            self.pool.replace(worker, cause, now)

    def _end(self, round: Round, shard: int, call: Call, output: Array | None) -> None:
        round.ended(shard, call, output)
        self._board.changed(round)
        if round not in self._board:
            self._audit_if_over(round)

    def _audit_if_over(self, round: Round) -> None:
        if self.audit and not round.out and round.has_spare:
            self._to_audit.append(round)

    def _accuse(self, item: Item, worker: Worker, cause: str) -> None:
        item.suspicion = item.suspicion or Suspicion()
        item.suspicion.accusers[worker] = cause
        if item.open and len(item.suspicion.accusers) >= min(ACCUSERS, len(self.pool.workers)):
            item.outcome = InputFailedError(f"the model fails on this input: {cause}")

    def _acquit(self, suspicion: Suspicion, now: float) -> None:
        """The input has worked, so the fault lies with those who failed on it."""
        while suspicion.accusers:
            self._replace(*suspicion.accusers.popitem(), now)

    def _finish_if_whole(self, request: Request) -> None:
        if not request.done and len(request.outcomes) == len(request.inputs):
            self._finish(request)

    def _finish(self, request: Request) -> None:
        self.cancel(request)
        for at in range(len(request.inputs)):
            outcome = request.outcomes.setdefault(at, _TIMED_OUT)
            self.counters[_kind(outcome)] += 1
        self._finished.append(request)


_TIMED_OUT = TimedOutError("no worker answered for this input within the request's timeout")


def _suspicion(piece: Piece) -> Suspicion | None:
    item = piece.round.source(piece.shard)
    return item.suspicion if item else None


def _kind(outcome: Outcome) -> str:
    return ("exact" if outcome.exact else "recovered") if isinstance(outcome, Answer) else "failed"
