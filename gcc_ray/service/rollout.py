"""Holds a deployment back until it has its capacity. Once it counts as running, the one before it is removed."""

from gcc_ray.logs import Event
from gcc_ray.service.cell.cell import Cell
from gcc_ray.service.membership.peers import GONE


class Rollout:
    """It is an `upgrade` once it has seen an older generation serve in the same cluster."""

    def __init__(self, cell: Cell) -> None:
        self.upgrade = False
        self._cell, self._said = cell, (0, 0)

    def caught_up(self) -> bool:
        """Whether this generation has as many workers serving as the older ones, or all that it is to have."""
        cell = self._cell
        ours = cell.peers.heard_within(GONE)
        others = [peer for peer in cell.peers.all.values() if peer not in ours and peer.silence < GONE]
        older = sum(peer.heartbeat.serving for peer in others if peer.heartbeat)
        self.upgrade |= bool(older)
        ready = cell.coordinator.serving + sum(heartbeat.serving for heartbeat in ours.values())
        return self._enough(ready, min(older, cell.coordinator.manager.size))

    async def whole(self) -> bool:
        """Whether all workers are ready. Heartbeats would count one twice that has just changed cells."""
        cell = self._cell
        ready = {w.id for snapshot in await cell.snapshots() for w in snapshot.workers if w.state == "ready"}
        return self._enough(len(ready), cell.coordinator.manager.size)

    def _enough(self, ready: int, needed: int) -> bool:
        if ready < needed and self._said != (ready, needed):
            self._said = ready, needed
            self._cell.log(
                Event("info", "starting", f"the deployment waits for {needed} workers, and has {ready}")
            )
        return ready >= needed
