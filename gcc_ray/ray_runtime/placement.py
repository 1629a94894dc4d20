"""Where a worker runs. When a model is replaced, a new worker may have to be colocated with an old one."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import ray
from ray.util.placement_group import PlacementGroup, placement_group


@dataclass(frozen=True)
class Placement:
    """Where a worker runs, and what it uses there.

    - `node`: the node's id.
    - `gpus`: the ids of the node's GPUs that it uses.
    - `resources`: what it counts as in Ray's accounting.
    - `colocated`: whether it was started on an old worker's resources. Ray has then given it none, so it must
      reserve them itself once they are free.
    """

    node: str
    gpus: tuple[str, ...]
    resources: Mapping[str, float]
    colocated: bool = False


def take_placement(planned: Placement | None) -> Placement:
    """Has this worker use the devices that were planned for it, or else those that Ray has given it."""
    context = ray.get_runtime_context()
    if not planned:
        return Placement(
            context.get_node_id(), tuple(map(str, ray.get_gpu_ids())), context.get_assigned_resources()
        )
    if planned.gpus:
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(planned.gpus)
    return planned


def reserve(placement: Placement) -> PlacementGroup | None:
    """Asks for a colocated worker's resources as soon as they are free, for as long as this process lives."""
    if not (placement.colocated and placement.resources):
        return None
    group: PlacementGroup = placement_group(
        [dict(placement.resources)], bundle_label_selector=[{"ray.io/node-id": placement.node}]
    )
    return group
