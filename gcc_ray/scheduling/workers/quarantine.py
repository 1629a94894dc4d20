"""Tells an input that breaks the model from a worker that broke by itself."""

from collections.abc import Iterable
from hashlib import sha256

from gcc_ray.codes.base import Array
from gcc_ray.errors import InputFailedError
from gcc_ray.scheduling.state import Call, Health, Item, Piece, Purpose, Suspicion, Worker
from gcc_ray.scheduling.workers.pool import Pool

# Workers that must each fail on an input, and on nothing else, before the input is given up.
FAILURES = 3
# Workers that must die with an input before it is tried alone. One death is far more often the worker's own.
DEATHS = 2
# Seconds that Ray may take to report a process's death.
DEATH_DETECTION = 1.5
# How long an input that killed a worker is refused, and how many such are kept.
BANNED_FOR, MOST_BANNED = 600, 1000


class Quarantine:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._banned: dict[bytes, tuple[InputFailedError, float]] = {}

    def refusals(self, inputs: Iterable[Array], now: float) -> dict[int, InputFailedError]:
        """Of those that killed a worker when tried alone, by position. Sent again, they kill no more."""
        while self._banned and next(iter(self._banned.values()))[1] <= now:
            del self._banned[next(iter(self._banned))]
        if not self._banned:
            return {}
        bans = (self._banned.get(_digest(pixels)) for pixels in inputs)
        return {at: ban[0] for at, ban in enumerate(bans) if ban}

    def died(self, call: Call, cause: str, now: float) -> str:
        """What the call held comes under suspicion. Gives the cause, as it is known now."""
        for item in {item for piece in call.pieces for item in piece.items if item.open}:
            item.suspicion = item.suspicion or Suspicion()
            item.suspicion.since = now
            item.suspicion.deaths += 1
            if call.purpose == Purpose.TRIAL:
                item.outcome = error = InputFailedError(f"this input crashes the model's process: {cause}")
                self._banned[_digest(item.input)] = error, now + BANNED_FOR
                if len(self._banned) > MOST_BANNED:
                    del self._banned[next(iter(self._banned))]
                return f"an input crashed it: {cause}"
        return cause

    def failed(self, item: Item, worker: Worker, cause: str) -> None:
        """The model failed on this input alone."""
        item.suspicion = item.suspicion or Suspicion()
        item.suspicion.failures[worker] = cause
        # A worker that is starting may take minutes, or for ever, so its opinion is not waited for.
        ready = {other for other in self._pool.workers.values() if other.state == Health.READY}
        failures = item.suspicion.failures
        if not item.outcome and (len(failures) >= FAILURES or ready <= failures.keys()):
            item.outcome = InputFailedError(f"the model fails on this input: {cause}")

    def succeeded(self, item: Item) -> dict[Worker, str]:
        """The input has worked, so the fault lies with those who failed on it."""
        failures = item.suspicion.failures if item.suspicion else {}
        item.suspicion = None
        return failures

    def cleared(self, items: Iterable[Item], now: float) -> list[Item]:
        """Those that may share a call with others."""
        return self._safe((item for item in items if not _isolated(item)), now)

    def trial(self, lost: Iterable[Item], now: float) -> Call | None:
        """A suspect goes alone to a worker that has worked since: a failure there cannot be an older one."""
        for item in self._safe(filter(_isolated, lost), now):
            suspicion = item.suspicion
            assert suspicion
            others = [worker for worker in self._pool.index.idle if worker not in suspicion.failures]
            if worker := next((worker for worker in others if worker.worked_at >= suspicion.since), None):
                return Call(worker, Purpose.TRIAL, [Piece(Purpose.TRIAL, [item])])
            if others and now >= suspicion.probed_until:
                times = self._pool.times
                suspicion.probed_until = now + times.late(times.seconds(others[0].speed))
                return Call(others[0], Purpose.PROBE)
        return None

    def _safe(self, items: Iterable[Item], now: float) -> list[Item]:
        """Without those that could take the pool's last worker down.

        An input could if two workers died of it, or may have done so without Ray having noticed yet.
        """
        index = self._pool.index
        if len(self._pool.workers) == 1 or len(index.idle) + len(index.busy) > 1:
            return list(items)

        def deaths(item: Item) -> int:
            silent = {
                c for p, c in item.reads if item in p.items and c.late_at <= now < c.late_at + DEATH_DETECTION
            }
            return len(silent) + (item.suspicion.deaths if item.suspicion else 0)

        return [item for item in items if deaths(item) < DEATHS]


def _isolated(item: Item) -> bool:
    return bool(item.suspicion and (item.suspicion.failures or item.suspicion.deaths >= DEATHS))


def _digest(pixels: Array) -> bytes:
    return sha256(pixels.tobytes()).digest()
