"""A Ray cluster of several nodes on this machine. It contacts no other host."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from time import time
from typing import Any
from unittest.mock import patch

from benchmarks.servers import ROOT
from gcc_ray.ray_runtime.startup import LEAN, private_environment, ray_runtime, without_monitoring


@contextmanager
def local_cluster(head_cpus: int, nodes: int = 0, node_cpus: int = 1) -> Iterator[Any]:
    """Joined by this process. Beside the head, it starts with so many `nodes`."""
    with ExitStack() as stack:
        home = Path(stack.enter_context(TemporaryDirectory()))
        stack.enter_context(
            patch.dict(os.environ, private_environment(home) | LEAN | {"PYTHONPATH": str(ROOT)})
        )
        stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
        stack.enter_context(without_monitoring())
        from ray.cluster_utils import Cluster

        cluster = Cluster()
        stack.callback(cluster.shutdown)
        cluster.add_node(num_cpus=head_cpus, include_dashboard=False)
        for _ in range(nodes):
            cluster.add_node(num_cpus=node_cpus)
        stack.enter_context(ray_runtime(cluster.address))
        yield cluster


def drain(address: str, node: str, seconds: float) -> None:
    """Gives the notice of a pre-emption."""
    from ray._raylet import GcsClient  # type: ignore[attr-defined]
    from ray.core.generated import autoscaler_pb2

    reason = autoscaler_pb2.DrainNodeReason.Value("DRAIN_NODE_REASON_PREEMPTION")  # type: ignore[attr-defined]
    accepted, why = GcsClient(address=address).drain_node(
        node, reason, "emulated", int(1000 * (time() + seconds))
    )
    assert accepted, why
