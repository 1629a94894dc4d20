"""Tells an input that breaks the model from a worker that broke by itself.

An input's *exposure* is the number of workers that it may have cost: those that died with it, and those that hold it
now. Its first two tries are like any other's. The third is a *trial*: it goes alone to a worker that has worked
since, so that a death there is the input's doing.
"""

from collections.abc import Iterable
from math import inf

from gcc_ray.errors import GCCRayError, InputFailedError, TimedOutError
from gcc_ray.scheduling.requests import Answer
from gcc_ray.scheduling.state import Call, Health, Item, Piece, Purpose, Suspicion, Worker
from gcc_ray.scheduling.workers.deaths import DeathRecords, Record, digest_of
from gcc_ray.scheduling.workers.pool import Pool

# Workers that must each fail on an input, or die with it, before the input is given up.
FAILURES = 3
# The exposure from which an input is only tried alone. One death is far more often the worker's own.
ISOLATED = 2
# Seconds that Ray may take to report a process's death.
DEATH_DETECTION = 1.5
# Seconds after a death until the other pools have said how many workers they have left.
PEERS_REPORT = 2.0


class Quarantine:
    """Tracks the suspect inputs, tries them alone, and convicts or acquits them."""

    def __init__(self, pool: Pool) -> None:
        self.records = DeathRecords()
        self._pool = pool
        self._probed_until = -inf
        self._trials: dict[bytes, Call] = {}  # By digest, since several requests may hold one input.

    def died(self, worker: Worker, cause: str, now: float) -> str:
        """Puts the inputs that a dead worker held under suspicion, and returns the best known cause of its death.

        Its queued call counts too, since that may have begun before the running one's answer was sent.
        """
        on_trial = any(call.purpose == Purpose.TRIAL for call in worker.calls)
        held = {item for call in worker.calls for piece in call.pieces for item in piece.items}
        digests = set()
        for item in (item for item in held if not isinstance(item.outcome, Answer)):
            item.suspicion = item.suspicion or Suspicion()
            item.suspicion.digest = item.suspicion.digest or digest_of(item.request, item.position)
            digests.add(item.suspicion.digest)
        for digest in digests:
            self.records.add_death(digest, cause if on_trial else "", now)
        return f"an input crashed it: {cause}" if on_trial and digests else cause

    def failed(self, item: Item, worker: Worker, cause: str) -> None:
        """Notes that the model failed on this input alone."""
        item.suspicion = item.suspicion or Suspicion()
        item.suspicion.failures[worker] = cause

    def succeeded(self, item: Item, now: float) -> dict[Worker, str]:
        """Acquits an input that has worked. Returns the workers that failed on it, since the fault was theirs."""
        suspicion, item.suspicion = item.suspicion, None
        if not suspicion:
            return {}
        self.records.acquit(suspicion.digest, now)
        return suspicion.failures

    def convict(self, item: Item) -> None:
        """Gives an input its error, if enough is known against it."""
        if item.outcome or not item.suspicion:
            return
        record, failures = self._record(item), item.suspicion.failures
        # A worker that is starting may take minutes, or for ever, so its opinion is not waited for.
        ready = {worker for worker in self._pool.workers.values() if worker.state == Health.READY}
        if record.trial and record.deaths >= FAILURES:
            item.outcome = InputFailedError(f"this input crashes the model's process: {record.trial}")
        elif failures and (len(failures) >= FAILURES or (ready and ready <= failures.keys())):
            item.outcome = self.charge(item)

    def charge(self, item: Item) -> GCCRayError | None:
        """The error for a suspect whose request cannot wait for another try, if there is evidence against it."""
        if item.suspicion and item.suspicion.failures:
            return InputFailedError(
                f"the model fails on this input: {[*item.suspicion.failures.values()][-1]}"
            )
        if (deaths := self._record(item).deaths) >= ISOLATED:
            return TimedOutError(
                f"{deaths} workers died with this input, and its deadline came before another try"
            )
        return None

    def may_share(self, item: Item) -> bool:
        """Whether an input's next try may share a call with others."""
        return not (item.suspicion and item.suspicion.failures) and self._exposure(item) < ISOLATED

    def exhausted(self, item: Item) -> bool:
        """Whether an input must wait for one of the calls that hold it to end, before it is tried again."""
        return self._exposure(item) >= FAILURES and bool(_holders(item))

    def trial(self, urgent: Iterable[Item], now: float) -> Call | None:
        """A call that tries a suspect alone, or else one that proves a worker fit for that.

        The proof is a probe. If the suspect's workers are only silent, any sign of life will do, so it is a ping.
        """
        for item in (item for item in urgent if not self.may_share(item)):
            suspicion = item.suspicion or Suspicion()
            since = max([self.records.noted_at(suspicion.digest), *(call.late_at for call in _holders(item))])
            if since > now or self._on_trial(suspicion.digest) or self._endangers_the_last(item, now):
                continue
            others = [worker for worker in self._pool.availability.idle if worker not in suspicion.failures]
            proven = (w for w in others if (w.worked_at if item.suspicion else w.heard_at) >= since)
            if worker := next(proven, None):
                call = Call(worker, Purpose.TRIAL, [Piece(Purpose.TRIAL, [item])])
                if suspicion.digest:
                    self._trials[suspicion.digest] = call
                return call
            if others and now >= self._probed_until:
                times = self._pool.times
                seconds = times.late(times.seconds(others[0].speed)) if item.suspicion else times.trip.high
                self._probed_until = now + seconds
                return Call(others[0], Purpose.PROBE if item.suspicion else Purpose.PING)
        return None

    def tick(self, now: float) -> None:
        self.records.expire(now)
        self._trials = {digest: call for digest, call in self._trials.items() if call.out}

    def _record(self, item: Item) -> Record:
        return self.records[item.suspicion.digest] if item.suspicion else Record()

    def _exposure(self, item: Item) -> int:
        return self._record(item).deaths + len(_holders(item))

    def _on_trial(self, digest: bytes) -> bool:
        return digest in self._trials and self._trials[digest].out

    def _endangers_the_last(self, item: Item, now: float) -> bool:
        """Whether an input's trial could take the service's last worker down.

        It could if two workers died with it, or may have done so without Ray having noticed yet.
        """
        pool, noted_at = self._pool, self.records.noted_at(item.suspicion.digest if item.suspicion else b"")
        elsewhere = pool.serving_elsewhere if now >= noted_at + PEERS_REPORT else 0
        if pool.places == 1 or len(pool.availability.idle) + len(pool.availability.busy) + elsewhere > 1:
            return False
        silent = sum(now < call.late_at + DEATH_DETECTION for call in _holders(item))
        return silent + self._record(item).deaths >= ISOLATED


def _holders(item: Item) -> set[Call]:
    """The calls that hold an input. Mixtures that every input has a part in say nothing of any one."""
    systematic = item.codeword.layout.systematic
    return {call for piece, call in item.reads if systematic or not piece.mixture}
