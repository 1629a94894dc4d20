"""Says which variants of the model are out of use. A variant that needs closer watching brings a subclass."""

from collections.abc import Iterable

from gcc_ray.codes.base import Read
from gcc_ray.scheduling.quality.audit import Audit
from gcc_ray.scheduling.state import Call
from gcc_ray.scheduling.workers.pool import Pool


class Monitor:
    """Watches the variants of the model, such as a twin, for faults.

    - `in_doubt`: whether the audit should take samples as quickly as it did at first.
    """

    def __init__(self, pool: Pool, audit: Audit | None) -> None:
        self._pool, self._audit, self.in_doubt = pool, audit, False

    def returned(self, call: Call) -> None: ...

    def died(self, call: Call, now: float) -> None: ...

    def audited(self, read: str) -> None: ...

    def tick(self, now: float) -> None: ...

    def faults(self) -> dict[str, str]:
        """The variants that cannot even be audited, with the causes."""
        return {
            name: fault for worker in self._pool.workers.values() for name, fault in worker.faults.items()
        }

    def lacking(self, reads: Iterable[Read]) -> dict[str, str]:
        """The variants among these reads that some worker does not have, as in a pool of different devices."""
        variants = {read.variant for read in reads if read.variant}
        profiles = [worker.profile for worker in self._pool.workers.values() if worker.profile.seconds]
        return {
            variant: "a worker goes without it"
            for profile in profiles
            for variant in variants.difference(read.variant for read in profile.rungs)
        }

    def disagreements(self) -> dict[str, str]:
        """The variants that are audited and not used, with the causes."""
        return {}

    def priority(self, rung: Read, samples: int) -> float:
        """A read's place in the audit's order. The read with the lowest is sampled next."""
        return samples
