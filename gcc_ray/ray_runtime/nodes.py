"""The cluster's nodes: which are being drained, and whether one is lost."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from time import monotonic, time

import ray
from ray._private.state import state
from ray.util import client

HEAD = "node:__internal_head__"
# The seconds of notice that a drain without a deadline is taken to give. It is what Ray gives on SIGTERM.
NOTICE = 30.0
# Seconds for a node to accept a connection. Its kernel does that, however busy it is.
CONNECT_TIMEOUT = 1.0


@dataclass(frozen=True)
class Node:
    """A node of the cluster.

    `raylet` is a host and a port. One that is being drained has a `gone_at`, on this process's monotonic clock.
    """

    resources: Mapping[str, float]
    raylet: tuple[str, int]
    gone_at: float | None = None
    available: Mapping[str, float] = field(default_factory=dict)

    @property
    def idle(self) -> bool:
        """Whether it has CPUs or GPUs, and nobody uses any."""
        names = [name for name in ("CPU", "GPU") if self.resources.get(name)]
        return bool(names) and all(self.available.get(name) == self.resources[name] for name in names)

    @property
    def is_head(self) -> bool:
        return HEAD in self.resources


def list_nodes() -> dict[str, Node]:
    """The nodes that the head takes to be alive, by their ids."""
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
            available.get(node["NodeID"], {} if direct else node["Resources"]),
        )
        for node in ray.nodes()
        if node["Alive"]
    }


def own_node_is_draining() -> bool:
    return ray.is_initialized() and ray.get_runtime_context().get_node_id() in state.get_draining_nodes()


async def is_lost(node: Node | None) -> bool:
    """Whether a node is lost, found out sooner than the head does.

    The head takes 15 s or more, and until then an actor's error does not say what it died of.
    """
    if not node:
        return True
    try:
        _, connection = await asyncio.wait_for(asyncio.open_connection(*node.raylet), CONNECT_TIMEOUT)
    except OSError:
        return True
    connection.close()
    return False
