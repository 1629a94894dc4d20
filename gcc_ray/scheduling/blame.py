"""Tells an input that breaks the model from a worker that broke by itself."""

from collections.abc import Iterable
from math import inf

from gcc_ray.errors import InputFailedError
from gcc_ray.scheduling.pool import Pool
from gcc_ray.scheduling.records import Call, Item, Piece, Purpose, Suspicion, Task, Worker

# Workers that must each fail on an input, and on nothing else, before the input is given up.
ACCUSERS = 3
# Seconds that Ray may take to report a process's death.
NOTICING = 1.5
# How long an input that killed a worker is refused, and how many such are kept.
BANNED_FOR, MOST_BANNED = 600, 1000


class Blame:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._banned: dict[bytes, tuple[InputFailedError, float]] = {}

    def ban(self, key: bytes, now: float) -> InputFailedError | None:
        """Why this input is refused, if it killed a worker when tried alone. Sent again, it kills no more."""
        error, until = self._banned.get(key, (None, -inf))
        return error if now < until else None

    def died(self, call: Call, cause: str, now: float) -> str:
        """What the call held comes under suspicion. Gives the cause, as it is known now."""
        for item in {item for piece in call.pieces for item in piece.items if item.open}:
            item.suspicion = item.suspicion or Suspicion()
            item.suspicion.since = now
            item.suspicion.deaths += 1
            if call.purpose == Purpose.TRIAL:
                item.outcome = InputFailedError(f"this input crashes the model's process: {cause}")
                if item.key:
                    self._banned[item.key] = item.outcome, now + BANNED_FOR
                if len(self._banned) > MOST_BANNED:
                    del self._banned[next(iter(self._banned))]
                return f"an input crashed it: {cause}"
        return cause

    def accuse(self, item: Item, worker: Worker, cause: str) -> None:
        """The model failed on this input alone."""
        item.suspicion = item.suspicion or Suspicion()
        item.suspicion.accusers[worker] = cause
        if item.open and len(item.suspicion.accusers) >= min(ACCUSERS, len(self._pool.workers)):
            item.outcome = InputFailedError(f"the model fails on this input: {cause}")

    def acquit(self, item: Item) -> dict[Worker, str]:
        """The input has worked, so the fault lies with those who failed on it."""
        accusers = item.suspicion.accusers if item.suspicion else {}
        item.suspicion = None
        return accusers

    def safe(self, items: Iterable[Item], now: float) -> list[Item]:
        """Without those that could take the pool's last worker down.

        An input could if two workers died of it, or may have done so without Ray having noticed yet.
        """
        roster = self._pool.roster
        if len(self._pool.workers) == 1 or len(roster.idle) + len(roster.busy) > 1:
            return list(items)

        def deaths(item: Item) -> int:
            silent = {c for p, c in item.reads if item in p.items and c.late_at <= now < c.late_at + NOTICING}
            return len(silent) + (item.suspicion.deaths if item.suspicion else 0)

        return [item for item in items if deaths(item) < 2]

    def trial(self, lost: Iterable[Item], now: float) -> Task | None:
        """A suspect goes alone to a worker that has worked since: a failure there cannot be an older one."""
        for item in self.safe((item for item in lost if item.suspicion), now):
            suspicion = item.suspicion
            assert suspicion
            others = [worker for worker in self._pool.roster.idle if worker not in suspicion.accusers]
            if worker := next((worker for worker in others if worker.worked_at >= suspicion.since), None):
                return Task(worker, Purpose.TRIAL, [Piece([item])])
            if others and now >= suspicion.probed_until:
                suspicion.probed_until = now + self._pool.times.late(others[0].speed.seconds)
                return Task(others[0], Purpose.PROBE)
        return None
