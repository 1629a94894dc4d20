"""Decides whether the twin may be used: it must work on every worker, and go on agreeing with the model."""

from math import inf, sqrt

from gcc_ray.codes.base import Read
from gcc_ray.scheduling.quality.audit import Audit
from gcc_ray.scheduling.quality.monitor import Monitor
from gcc_ray.scheduling.state import Call
from gcc_ray.scheduling.workers.pool import Pool
from gcc_ray.twins.reads import TWIN

# A twin whose recent agreement is clearly below this is put out of use.
FLOOR = 0.7
# It is used again at this agreement. The gap keeps it from going in and out.
RECOVERED = 0.75
LEAST_SAMPLES = 8
# Workers in a row that may die or hang in its calls. One death is far more often the worker's own.
MOST_DEATHS = 2
# Seconds after which a death no longer counts. So a twin that does crash costs one worker in so long.
DEATH_EXPIRY = 600
# The audit samples the twin this many times as often as another read, since it can drift.
SHARE = 3


class TwinMonitor(Monitor):
    def __init__(self, pool: Pool, audit: Audit | None) -> None:
        super().__init__(pool, audit)
        self._deaths = 0
        self._worked_at = self._expires_at = -inf
        self._disabled = False

    def returned(self, call: Call) -> None:
        if call.variant == TWIN and self._deaths < MOST_DEATHS:
            self._deaths, self._worked_at = 0, max(self._worked_at, call.sent_at)

    def died(self, call: Call, now: float) -> None:
        """Notes that a worker died in a call.

        Workers that froze together are found out together, long after later calls have shown the twin sound.
        """
        if call.variant == TWIN and call.sent_at >= self._worked_at:
            self._deaths, self._expires_at = min(self._deaths + 1, MOST_DEATHS), now + DEATH_EXPIRY

    def audited(self, read: str) -> None:
        if read == TWIN and self._audit:
            self.in_doubt = not (self._disabled or self._audit.recent(TWIN)[0])

    def priority(self, rung: Read, samples: int) -> float:
        if rung.name != TWIN:
            return samples
        if self.in_doubt:  # Its last sample disagreed, so it gets the next at once.
            return -1
        return samples / SHARE

    def tick(self, now: float) -> None:
        if self.in_doubt and (self._disabled or TWIN in self.faults()):
            self.in_doubt = False
        if self._deaths and now >= self._expires_at:
            self._deaths, self._expires_at = self._deaths - 1, now + DEATH_EXPIRY

    def faults(self) -> dict[str, str]:
        deaths = {TWIN: f"{MOST_DEATHS} workers in a row died or hung while running it"}
        return super().faults() | (deaths if self._deaths >= MOST_DEATHS else {})

    def disagreements(self) -> dict[str, str]:
        recent = self._audit.recent(TWIN) if self._audit else ()
        if len(recent) < LEAST_SAMPLES:
            return {}
        share = sum(recent) / len(recent)
        self._disabled = share < RECOVERED if self._disabled else share + 0.5 / sqrt(len(recent)) < FLOOR
        cause = f"it agreed on only {sum(recent)} of the last {len(recent)} audited images"
        return {TWIN: cause} if self._disabled else {}
