"""Where a worker runs. In an upgrade, a new one may have to be colocated with an old one."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace

import ray
from ray.util.placement_group import placement_group


@dataclass(frozen=True)
class Placement:
    """A node, its GPUs that the worker uses, and what the worker counts as in Ray's books."""

    node: str
    gpus: tuple[str, ...]
    resources: Mapping[str, float]
    colocated: bool = False


def take_placement(beside: Placement | None) -> Placement:
    """In a worker. Ray has given a colocated one nothing, so it asks for what the old worker will leave."""
    context = ray.get_runtime_context()
    if not beside:
        return Placement(
            context.get_node_id(), tuple(map(str, ray.get_gpu_ids())), context.get_assigned_resources()
        )
    if beside.gpus:
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(beside.gpus)
    # The group ends with this process, and until then keeps other work off those resources.
    placement_group([dict(beside.resources)], bundle_label_selector=[{"ray.io/node-id": beside.node}])
    return replace(beside, colocated=True)
