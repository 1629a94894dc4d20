"""What the scheduler asks about reads by an auxiliary model. This one is for a pool that has none."""

from gcc_ray.codes.base import Rung
from gcc_ray.scheduling.quality.audit import Audit
from gcc_ray.scheduling.state import Call
from gcc_ray.scheduling.workers.pool import Pool


class Monitor:
    """While it is `in_doubt`, the audit takes samples as quickly as it did at first."""

    def __init__(self, pool: Pool, audit: Audit | None) -> None:
        self._pool, self._audit, self.in_doubt = pool, audit, False

    def returned(self, call: Call) -> None: ...

    def died(self, call: Call, now: float) -> None: ...

    def audited(self, read: str) -> None: ...

    def tick(self, now: float) -> None: ...

    def fault(self) -> str | None:
        """Why those reads cannot even be audited."""
        return None

    def disagreement(self) -> str | None:
        """Why they are audited, and not used."""
        return None

    def priority(self, rung: Rung, samples: int) -> float:
        """The lowest is audited next."""
        return samples
