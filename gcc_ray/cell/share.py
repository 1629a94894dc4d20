"""Keeps a cell's share of the workers in line with the division, and makes the division while the cell leads."""

from collections.abc import Callable
from dataclasses import replace
from time import monotonic, time

import ray

from gcc_ray.autoscaling.autoscaler import Bounds
from gcc_ray.cell.process import Process
from gcc_ray.cluster.assignment import Census, assign, choose_workers, spread, workers_by_holder
from gcc_ray.cluster.coordinator import Coordinator
from gcc_ray.cluster.manager import OtherCells
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.control.membership.division import Division, even_shares, number_cells
from gcc_ray.control.membership.peers import GONE, QUIET, Heartbeat, Peers
from gcc_ray.control.membership.scaling import Losses, Scaling
from gcc_ray.display.logs import LogEvent
from gcc_ray.timeouts import adjustable

# Seconds for which a node must have been idle before its cells leave it. A worker's replacement comes sooner.
VACANT_FOR = adjustable("VACANT_FOR", 3)


class Share:
    """One cell's part in the division of the workers.

    - `born`: when the cell began, by its wall clock. It only gives the cells an order.
    - `division`: the latest that the cell knows.
    - `scaling`: the target size, if the pool follows the load.
    - `losses`: the workers that any other pool has lost.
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
        self.born = time()
        self.node: str = ray.get_runtime_context().get_node_id()
        self.division = Division()
        self.scaling = _scaling(model, model.room.size)
        self.losses = Losses()
        self._model, self._process, self._name = model, process, process.name
        self._coordinator, self._manager, self._peers = coordinator, coordinator.manager, peers
        self._heartbeat, self._log = heartbeat, log
        self._node_used_at = monotonic()

    def update(self, model: ServedModel) -> None:
        """Takes the settings of a model of the same generation."""
        if _bounds(model) != _bounds(self._model):
            self.scaling = _scaling(model, self._manager.size)
        self._model = model

    @property
    def number(self) -> int:
        """The number that labels the cell's counters."""
        return self.division.cells.get(self._name, len(self.division.cells))

    @property
    def settled(self) -> bool:
        """Whether the cell has been given its share, which may be empty."""
        return self._name in self.division.cells

    @property
    def departing(self) -> bool:
        """Whether the cell's process or its node is going."""
        return self._process.leaving or self._process.vacating or self._manager.gone_at(self.node) is not None

    @property
    def leads(self) -> bool:
        others = self._peers.heard_within(GONE).items()
        return all((self.born, self._name) < (heartbeat.born, peer.name) for peer, heartbeat in others)

    def follow(self) -> None:
        """Takes up the latest division, revises it if the cell leads, and has the coordinator hold its workers."""
        living = self._peers.heard_within(GONE)
        divisions = [
            self.division,
            *(heartbeat.division for heartbeat in living.values() if heartbeat.division),
        ]
        self.division = max(divisions, key=lambda division: (division.revision, division.leader))
        if self.scaling:
            self._scale(self.scaling)
        if self.leads:
            self._divide()
        serving = sum(heartbeat.serving for heartbeat in self._peers.heard_within(QUIET).values())
        self._manager.others = OtherCells([peer.name for peer in living], serving)
        self._coordinator.hold(self.division.workers)

    def surveyed(self) -> None:
        """Takes in a survey of the nodes. It counts lost workers, or has the process vacate a node that is idle."""
        now, node = monotonic(), self._manager.nodes.get(self.node)
        if not self.scaling:
            self.losses.note(self._manager.size, now)
        elif not node or node.is_head or not node.idle:
            self._node_used_at = now
        elif now > self._node_used_at + VACANT_FOR:
            self._process.vacating = True

    def rebalance(self, spreading: bool) -> None:
        """Makes the moves that can wait. The leader calls it about once a second, so few workers are idle at a time."""
        self._divide(handing_over=1, spreading=spreading)

    async def dismiss_strays(self) -> None:
        """Kills the workers that no cell holds or is to hold."""
        held = self._census(self._heartbeats()).node_of
        await self._manager.dismiss_strays({*self.division.workers, *held})

    def _scale(self, scaling: Scaling) -> None:
        if self.division.target and self.division.leader != self._name:
            scaling.follow(self.division.target)
        elif not self.division.revision:  # If all cells were lost, their workers show what the load needed.
            scaling.start_from(len(self._manager.listed))
        if self.leads:
            heartbeats, earlier = self._heartbeats(), scaling.target
            usage = {name: heartbeat.usage for name, heartbeat in heartbeats.items()}
            scaling.decide(usage, sum(heartbeat.serving for heartbeat in heartbeats.values()))
            if scaling.target.size != earlier.size:
                message = (
                    f"the pool goes from {earlier.size} to {scaling.target.size}: {scaling.target.reason}"
                )
                self._log(LogEvent("info", "pool_resized", message))
        self._manager.size = scaling.target.size

    def _divide(self, handing_over: int = 0, spreading: bool = False) -> None:
        """Revises the division. A cell that is leaving gets no more workers, and loses `handing_over` of its own."""
        heartbeats, earlier = self._heartbeats(), self.division
        census, had = self._census(heartbeats), workers_by_holder(earlier.workers)
        workers = choose_workers(earlier.workers, self._manager.size, census)
        # If all are leaving, they go on sharing the workers for as long as they have requests.
        staying = [name for name, heartbeat in heartbeats.items() if not heartbeat.leaving] or list(
            heartbeats
        )
        shares = even_shares(staying, len(workers), self._model.settings.coordinators, self._manager.on_gpus)
        for name in heartbeats.keys() - staying:
            shares[name] = max(len(workers.intersection(had[name])) - handing_over, 0)
        assignment = assign(workers, shares, earlier.workers, census.node_of)
        if spreading and len(staying) == len(heartbeats):
            assignment = spread(assignment, census.node_of)
        cells = number_cells(list(heartbeats), earlier.cells)
        target = self.scaling.target if self.scaling else None
        revised = Division(earlier.revision, self._name, cells, assignment, target)
        if revised != earlier:
            self.division = replace(revised, revision=earlier.revision + 1)
            has = workers_by_holder(assignment)
            self._peers.notify(
                [name for name in cells if has[name] != had[name] or name not in earlier.cells]
            )

    def _heartbeats(self) -> dict[str, Heartbeat]:
        """The heartbeats of the living cells, this one included, by their names. The oldest comes first."""
        heartbeats = {peer.name: heartbeat for peer, heartbeat in self._peers.heard_within(GONE).items()}
        heartbeats[self._name] = self._heartbeat()
        return dict(sorted(heartbeats.items(), key=lambda item: (item[1].born, item[0])))

    def _census(self, heartbeats: dict[str, Heartbeat]) -> Census:
        node_of = {number: node for each in heartbeats.values() for number, node in each.node_of.items()}
        draining = {number for each in heartbeats.values() for number in each.draining}
        return Census(self._manager.listed, node_of, draining, self._manager.nodes)


def _bounds(model: ServedModel) -> Bounds | None:
    demand = model.job.demand
    return Bounds(int(demand.workers), demand.most, model.settings.scale_down_s) if demand.most else None


def _scaling(model: ServedModel, size: int) -> Scaling | None:
    bounds = _bounds(model)
    return Scaling(bounds, size) if bounds else None
