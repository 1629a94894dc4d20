"""Serve has no setting for a replica on every node. This policy, in its controller, asks for that many."""

from time import monotonic
from typing import Any

import ray

HEAD = "node:__internal_head__"
MOST_NODES = 2000


class OneForEachNode:
    def __init__(self) -> None:
        self._nodes, self._until = 0, 0.0

    def __call__(self, context: Any) -> tuple[int, dict[str, Any]]:
        if monotonic() > self._until:
            self._nodes = sum(node["Alive"] and HEAD not in node["Resources"] for node in ray.nodes())
            self._until = monotonic() + 1
        return self._nodes, {}
