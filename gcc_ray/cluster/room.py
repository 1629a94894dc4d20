"""Plans where new workers go while the ones that they replace still serve."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import ceil

from gcc_ray.ray_runtime.placement import Placement
from gcc_ray.ray_runtime.resources import Demand

# Ray counts resources in steps of this.
STEP = 1e-4


@dataclass(frozen=True)
class Room:
    """The plan for one model's workers.

    - `placements`: the workers that Ray has no free resources for, by number.
    - `size`: how many workers the pool starts with.
    - `needed`: how many must be ready before it takes over.
    """

    placements: Mapping[int, Placement] = field(default_factory=dict)
    size: int = 0
    needed: int = 0


class Planner:
    """Hands out the `free` resources of each node first, and then those that the `outgoing` workers will leave."""

    def __init__(
        self,
        free: Mapping[str, Mapping[str, float]],
        cores: Mapping[str, float],
        outgoing: Iterable[Placement],
    ) -> None:
        self._free = {node: defaultdict(float, amounts) for node, amounts in free.items()}
        self._cores, self._sharers = cores, Counter[str]()
        # What the outgoing workers hold: CPUs by node, and each device's share by node and device.
        self._cpus = dict.fromkeys(free, 0.0)
        self._gpus: dict[str, dict[str, float]] = {node: defaultdict(float) for node in free}
        for placement in outgoing:
            if placement.node not in free:
                continue
            self._cpus[placement.node] += placement.resources.get("CPU", 0)
            for gpu in placement.gpus:
                self._gpus[placement.node][gpu] += placement.resources.get("GPU", 0) / len(placement.gpus)

    def place(self, demand: Demand, shares_cpus: bool) -> Placement | None:
        """A placement for one more worker of a settled demand, or None if there is no room.

        A worker that `shares_cpus` with all the others needs no reservation, so it fits wherever there are cores.
        """
        for node in sorted(self._free, key=lambda node: -demand.room([self._free[node]])):
            if demand.room([self._free[node]]):
                for name, amount in demand.resources.items():
                    self._free[node][name] -= amount
                return Placement(node, (), demand.resources)
        for node in sorted(self._free, key=lambda node: -sum(self._gpus[node].values()) - self._cpus[node]):
            if placement := self._beside_outgoing(node, demand):
                return placement
        if shares_cpus and (nodes := [node for node, cores in self._cores.items() if cores]):
            node = min(nodes, key=lambda node: (self._sharers[node] + 1) / self._cores[node])
            self._sharers[node] += 1
            return Placement(node, (), {}, colocated=True)
        return None

    def _beside_outgoing(self, node: str, demand: Demand) -> Placement | None:
        """A placement that joins the free share of a device to the share that an outgoing worker will leave."""
        free, shares, cpus = self._free[node], self._gpus[node], demand.cpus or 0
        wanted = demand.gpus or 0
        each = min(wanted, 1)  # Its share of each device.
        count = ceil(wanted) if wanted < 1 else int(wanted)
        gpus = sorted((gpu for gpu in shares if shares[gpu] > STEP), key=lambda gpu: -shares[gpu])[:count]
        lacking = sum(max(each - shares[gpu], 0) for gpu in gpus)
        if len(gpus) < count or lacking > free["GPU"] + STEP or cpus > self._cpus[node] + free["CPU"] + STEP:
            return None
        for gpu in gpus:
            shares[gpu] = max(shares[gpu] - each, 0)
        free["GPU"] -= lacking
        free["CPU"] -= max(cpus - self._cpus[node], 0)
        self._cpus[node] = max(self._cpus[node] - cpus, 0)
        return Placement(node, tuple(gpus), demand.resources, colocated=True)
