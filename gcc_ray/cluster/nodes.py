"""The cluster's nodes: which are being drained, and whether one is lost."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass
from time import monotonic, time

import ray
from ray._private.state import state
from ray.util import client

HEAD = "node:__internal_head__"
# The seconds of notice that a drain without a deadline is taken to give. It is what Ray gives on SIGTERM.
NOTICE = 30.0
# Seconds for a node to accept a connection. Its kernel does that, however busy it is.
REACHING = 1.0


@dataclass(frozen=True)
class Node:
    """`raylet` is a host and a port. One that is being drained has a `gone_at`, on this process's monotonic clock.

    It is `idle` if it has CPUs or GPUs, and nobody uses any.
    """

    resources: Mapping[str, float]
    raylet: tuple[str, int]
    gone_at: float | None = None
    idle: bool = False

    @property
    def is_head(self) -> bool:
        return HEAD in self.resources


def list_nodes() -> dict[str, Node]:
    """Those that the head takes for alive, by their ids."""
    # No public call lists the drains, and these cannot be made through Ray Client.
    direct = not client.ray.is_connected()
    deadlines: dict[str, int] = state.get_draining_nodes() if direct else {}
    available = state.available_resources_per_node() if direct else {}
    gone_at = {node: monotonic() + (ms / 1000 - time() if ms else NOTICE) for node, ms in deadlines.items()}
    return {
        node["NodeID"]: Node(
            node["Resources"],
            (node["NodeManagerAddress"], node["NodeManagerPort"]),
            gone_at.get(node["NodeID"]),
            _is_idle(node["Resources"], available.get(node["NodeID"], {})),
        )
        for node in ray.nodes()
        if node["Alive"]
    }


def _is_idle(total: Mapping[str, float], available: Mapping[str, float]) -> bool:
    names = [name for name in ("CPU", "GPU") if total.get(name)]
    return bool(names) and all(available.get(name) == total[name] for name in names)


def own_node_is_draining() -> bool:
    return ray.is_initialized() and ray.get_runtime_context().get_node_id() in state.get_draining_nodes()


async def is_lost(node: Node | None) -> bool:
    """The head takes 15 s or more to notice. Until then, an actor's error does not say what it died of."""
    if not node:
        return True
    try:
        _, connection = await asyncio.wait_for(asyncio.open_connection(*node.raylet), REACHING)
    except OSError:
        return True
    connection.close()
    return False
