"""Decides how many cells each node gets. Serve has no setting for that, so these policies ask its controller."""

from math import ceil, inf
from time import monotonic
from typing import Any

from gcc_ray.control.membership.division import GPU_POOL
from gcc_ray.ray_runtime.nodes import list_nodes
from gcc_ray.ray_runtime.resources import Demand, Nodes

MOST_NODES = 2000
# A cell's event loop fills one core, and Ray's threads and the decoders take about another.
CORES_A_CELL = 2
# A cell does about 1,000 requests a second, and a small model about 30 on a core.
WORKING_CORES_A_CELL = 32
# Seconds in which Serve finds that a lost node's cells are dead. Told of fewer before that, it stops sound ones.
FAILURE_DETECTION = 5.0
# Seconds between looks at the nodes.
RECOUNT = 1.0


def cells_for(nodes: Nodes, demand: Demand) -> list[int]:
    """The number of cells for each node.

    A node gets as many as its workers need and its cores allow, while each cell has a pool of its own. Even a T4 takes
    400 requests a second, so GPUs need all the cells that leave pools of that size.
    """
    demand = demand.settled(nodes)
    room = demand.room(nodes)
    size = min(demand.size(nodes), room)
    cells_a_worker = demand.gpus or (demand.cpus or 0) / WORKING_CORES_A_CELL
    cells = []
    for node in nodes:
        workers = demand.room([node]) * size // max(room, 1)
        pools = ceil(workers / GPU_POOL) if demand.gpus else workers // GPU_POOL
        allowed = min(pools, int(node.get("CPU", 0) // CORES_A_CELL))
        cells.append(max(min(ceil(workers * cells_a_worker), allowed), 1))
    return cells


class OneForEachNode:
    """Serve's autoscaling policy for one cell on each node other than the head. The arguments are a `Demand`'s.

    If the pool follows the load, an idle node gets no cell, so that Ray's autoscaler can release it. Serve cannot
    be told which replica to stop, so a cell there exits by itself, and this only follows.
    """

    def __init__(self, **demand: Any) -> None:
        self._demand = Demand(**demand)
        self._least = self._most = 0
        self._counted_at = -inf
        self._fitted_at = 0.0  # When there were last no more cells than wanted.

    def __call__(self, context: Any) -> tuple[int, dict[str, Any]]:
        if monotonic() > self._counted_at + RECOUNT:
            self._recount()
        cells = min(max(context.current_num_replicas, self._least), self._most)
        if context.current_num_replicas <= cells:
            self._fitted_at = monotonic()
        elif monotonic() < self._fitted_at + FAILURE_DETECTION:
            return max(cells, context.target_num_replicas), {}
        return cells, {}

    def _recount(self) -> None:
        nodes = [node for node in list_nodes().values() if node.gone_at is None]
        self._least = self._most = 0
        for node, cells in zip(nodes, self._counts([node.resources for node in nodes]), strict=True):
            if node.is_head:
                continue
            self._most += cells
            if not (node.idle and self._demand.most):
                self._least += cells
        self._counted_at = monotonic()

    def _counts(self, nodes: Nodes) -> list[int]:
        return [1] * len(nodes)


class MoreForLargeNodes(OneForEachNode):
    """Serve's autoscaling policy for the cells that large nodes get beyond their first."""

    def _counts(self, nodes: Nodes) -> list[int]:
        return [count - 1 for count in cells_for(nodes, self._demand)]
