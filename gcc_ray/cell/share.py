"""A cell's share of the workers, which changes as cells and nodes come and go."""

from collections.abc import Callable
from random import choice
from time import monotonic, time

import ray

from gcc_ray.autoscaling.autoscaler import Bounds
from gcc_ray.cell.process import Process
from gcc_ray.cluster.coordinator import Coordinator
from gcc_ray.cluster.manager import OtherCells
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.control.membership.peers import GONE, QUIET, Heartbeat, Peer, Peers
from gcc_ray.control.membership.scaling import Scaling
from gcc_ray.control.membership.shares import Losses, number_for, share_of, worth_trading
from gcc_ray.display.logs import LogEvent

# Seconds for which a node must have been idle before its cells leave it. A worker's replacement comes sooner.
VACANT_FOR = 3.0


class Share:
    """Decides how many workers one cell holds, and when it leaves one to another cell.

    Cells rank by when they were `born`, and each has its own `number`. A share is `settled` once it has been worked
    out. Only a pool that follows the load has a `scaling`.
    """

    def __init__(
        self,
        model: ServedModel,
        process: Process,
        coordinator: Coordinator,
        peers: Peers,
        heartbeat: Callable[[], Heartbeat],
        log: Callable[[LogEvent], None],
    ) -> None:
        self.born, self.number, self.settled = time(), 0, False
        self.node: str = ray.get_runtime_context().get_node_id()
        self.scaling, self.losses = _scaling(model, model.room.size), Losses()
        self._model, self._process, self._coordinator, self._peers = model, process, coordinator, peers
        self._heartbeat, self._log, self._node_used_at = heartbeat, log, monotonic()
        peers.channel.expect(trade=self._trade)

    def update(self, model: ServedModel) -> None:
        if _bounds(model) != _bounds(self._model):
            self.scaling = _scaling(model, self._coordinator.manager.size)
        self._model = model

    def surveyed(self) -> None:
        """Takes in a survey of the nodes. It counts lost workers, or has the process vacate a node that is idle."""
        manager, now = self._coordinator.manager, monotonic()
        if not self.scaling:
            self.losses.note(manager.size, now)
        if not (self.scaling and manager.is_idle(self.node)):
            self._node_used_at = now
        self._process.vacating |= now > self._node_used_at + VACANT_FOR

    async def move_one(self) -> None:
        """Leaves a worker to the cells that stay if this one is going, or else trades one if that spreads them."""
        if self.is_relieved():
            self._coordinator.hand_over_one()
        else:
            await self._spread()

    def staying(self) -> dict[Peer, Heartbeat]:
        """The other cells that answer, and are not leaving."""
        return {peer: beat for peer, beat in self._peers.heard_within(GONE).items() if not beat.leaving}

    def is_relieved(self) -> bool:
        """Whether its process or its node is going, and a cell on a node that stays can take its workers."""
        gone_at, process = self._coordinator.manager.gone_at, self._process
        going = (
            process.vacating or (process.leaving and not process.draining) or gone_at(self.node) is not None
        )
        return going and any(gone_at(heartbeat.node) is None for heartbeat in self.staying().values())

    @property
    def departing(self) -> bool:
        return self._process.leaving or self.is_relieved()

    async def _spread(self) -> None:
        """Trades workers with another cell if all of its own are on one node.

        Nodes that join one by one cause that, and such workers would all stall together.
        """
        others = self._peers.heard_within(QUIET).items()
        partners = [peer for peer, heartbeat in others if worth_trading(self.tradable(), heartbeat.tradable)]
        if partners and await self._peers.ask("trade", [choice(partners)]):
            self._trade()

    def tradable(self) -> list[str]:
        return [] if self.departing else self._coordinator.tradable

    def _trade(self) -> bool:
        if able := bool(self.tradable()):
            self._coordinator.trade()
        return able

    def take(self) -> None:
        """Works out the cell's number and its share from the heartbeats, and resizes the coordinator's pool."""
        living, manager = self._peers.heard_within(GONE), self._coordinator.manager
        numbers = {number for heartbeat in living.values() for number in heartbeat.numbers}
        draining = {number for heartbeat in living.values() for number in heartbeat.draining}
        serving = sum(heartbeat.serving for peer, heartbeat in living.items() if peer.silence < QUIET)
        manager.others = OtherCells([peer.name for peer in living], numbers, draining, serving)
        # When all leave, they go on sharing the workers, or one that was left for another would stay idle.
        all_leave = self._process.leaving and not (self._process.draining or self.staying())
        staying = living if all_leave else self.staying()
        older = [p for peer, p in staying.items() if (p.born, peer.name) < (self.born, self._process.name)]
        self.number = number_for(self.number, {p.number for p in older}, {p.number for p in staying.values()})
        if self.scaling:
            self._scale(self.scaling, min(older, key=lambda heartbeat: heartbeat.born, default=None))
        share = share_of(
            len(older), len(staying) + 1, manager.size, self._model.settings.coordinators, manager.on_gpus
        )
        for peer in self._peers.all.values() if share != self._coordinator.share else ():
            peer.doubted = True  # Workers are about to change hands.
        if all_leave or not self.departing:
            self._coordinator.resize(share, self.scaling.surplus if self.scaling else ())
        self._coordinator.add_ballots(
            [ballot for heartbeat in living.values() for ballot in heartbeat.ballots]
        )
        for heartbeat in living.values():
            self._coordinator.add_records(heartbeat.records)
        self.settled = True

    def _scale(self, scaling: Scaling, leader: Heartbeat | None) -> None:
        """Follows the pool size that the `leader`, the oldest cell, has chosen. The leader itself chooses it here."""
        manager, earlier = self._coordinator.manager, scaling.target
        known = (beat for beat in self._peers.heard_within(GONE).values() if beat.target and not self.settled)
        if followed := leader or next(known, None):
            scaling.follow(followed.target or earlier, followed.surplus if leader else ())
        elif not self.departing:
            others = {peer.name: heartbeat for peer, heartbeat in self._peers.heard_within(GONE).items()}
            heartbeats = others | {self._process.name: self._heartbeat()}
            scaling.lead(
                {name: heartbeat.usage for name, heartbeat in heartbeats.items()},
                {
                    number: node
                    for heartbeat in heartbeats.values()
                    for number, node in heartbeat.nodes.items()
                },
                sum(heartbeat.serving for heartbeat in heartbeats.values()),
                manager.head,
            )
            if (size := scaling.target.size) != earlier.size:
                why = scaling.target.reason
                self._log(
                    LogEvent("info", "pool_resized", f"the pool goes from {earlier.size} to {size}: {why}")
                )
        manager.size = scaling.target.size


def _bounds(model: ServedModel) -> Bounds | None:
    demand = model.job.demand
    return Bounds(int(demand.workers), demand.most, model.settings.scale_down_s) if demand.most else None


def _scaling(model: ServedModel, size: int) -> Scaling | None:
    return Scaling(bounds, size) if (bounds := _bounds(model)) else None
