"""Where a worker runs. In an upgrade, a new one may have to sit beside an old one, as a guest."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace

import ray
from ray.util.placement_group import placement_group


@dataclass(frozen=True)
class Seat:
    """A node, its GPUs that the worker uses, and what the worker counts as in Ray's books."""

    node: str
    gpus: tuple[str, ...]
    resources: Mapping[str, float]
    guest: bool = False


def take_seat(guest_at: Seat | None) -> Seat:
    """In a worker. Ray has given a guest nothing, so it asks for what the old worker will leave."""
    context = ray.get_runtime_context()
    if not guest_at:
        return Seat(
            context.get_node_id(), tuple(map(str, ray.get_gpu_ids())), context.get_assigned_resources()
        )
    if guest_at.gpus:
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(guest_at.gpus)
    # The group ends with this process, and until then keeps other work off the seat.
    placement_group([dict(guest_at.resources)], bundle_label_selector=[{"ray.io/node-id": guest_at.node}])
    return replace(guest_at, guest=True)
