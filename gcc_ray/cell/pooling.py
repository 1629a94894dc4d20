"""Pools the evidence for stated agreements between a model's cells. Ray's head keeps it, so it outlives them all."""

from time import time_ns
from uuid import uuid4

from gcc_ray.cluster.coordinator import Coordinator
from gcc_ray.control.changes.catalog import Store
from gcc_ray.ray_runtime.head import ask_head

# With more entries on the head than this, a cell puts all that it knows into one.
MOST_ENTRIES = 256


class EvidencePool:
    """One cell's part in the pool. Each entry on the head has the samples that some cell took in about a second."""

    def __init__(self, store: Store, generation: str, coordinator: Coordinator) -> None:
        self._store, self._generation, self._coordinator = store, generation, coordinator
        self._known: set[str] = set()

    async def exchange(self) -> None:
        """Reads the other cells' new entries, and adds one of its own."""
        self._known, new = await ask_head(self._store.evidence, self._generation, self._known)
        for findings in new:
            self._coordinator.add_findings(findings)
        compacting = len(self._known) > MOST_ENTRIES
        if own := self._coordinator.findings(everything=compacting):
            name = f"{time_ns()}-{uuid4().hex}"  # The time only gives a new cell the entries in about their order.
            replaced = self._known if compacting else set()
            await ask_head(self._store.add_evidence, self._generation, name, own, replaced)
            self._known = (self._known - replaced) | {name}
