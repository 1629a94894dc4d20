"""The cluster's nodes: which are being drained, and whether one is lost."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from time import monotonic, time

import ray
from ray._private.state import state
from ray.util import client

from gcc_ray.ray_runtime.resources import Nodes

HEAD = "node:__internal_head__"
# The seconds of notice that a drain without a deadline is taken to give. It is what Ray gives on SIGTERM.
NOTICE = 30.0
# Seconds for a node to accept a connection. Its kernel does that, however busy it is.
CONNECT_TIMEOUT = 1.0


@dataclass(frozen=True)
class Node:
    """A node of the cluster.

    - `resources`: all that it has, by Ray's names.
    - `raylet`: the host and the port of its raylet.
    - `gone_at`: if it is being drained, when it will be taken away, on this process's monotonic clock.
    - `available`: the resources that nobody uses.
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
    alive = {node["NodeID"]: node for node in ray.nodes() if node["Alive"]}
    # No public call lists drains or free resources, and the private ones do not work through Ray Client.
    if client.ray.is_connected():
        gone_at = {}
        available = {name: node["Resources"] for name, node in alive.items()}
    else:
        gone_at = {name: _gone_at(deadline_ms) for name, deadline_ms in state.get_draining_nodes().items()}
        available = state.available_resources_per_node()
    return {
        name: Node(
            resources=node["Resources"],
            raylet=(node["NodeManagerAddress"], node["NodeManagerPort"]),
            gone_at=gone_at.get(name),
            available=available.get(name, {}),
        )
        for name, node in alive.items()
    }


def live_nodes() -> Nodes:
    """The resources of each live node that is not being drained. Ray starts nothing on one that is."""
    return [node.resources for node in list_nodes().values() if node.gone_at is None]


def free_resources() -> Nodes:
    """The unused resources of each live node that is not being drained."""
    return [node.available for node in list_nodes().values() if node.gone_at is None]


def _gone_at(deadline_ms: int) -> float:
    """Moves a drain's deadline from the wall clock to the monotonic one. Ray gives 0 if there is none."""
    if not deadline_ms:
        return monotonic() + NOTICE
    return monotonic() + deadline_ms / 1000 - time()


def own_node() -> str | None:
    """The id of this process's node. A program that has joined through Ray Client is on none."""
    return None if client.ray.is_connected() else ray.get_runtime_context().get_node_id()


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
