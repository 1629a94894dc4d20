"""A colocated worker's reservation cannot name its GPU."""

import ray

from gcc_ray.cluster.actors import Owner, create, reserved_gpus
from gcc_ray.ray_runtime.placement import Placement
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.ray_runtime.startup import ray_runtime


def test_the_gpu_that_a_worker_has_reserved_is_found_though_it_uses_another(cluster):
    cluster.add_node(num_cpus=1, num_gpus=2, include_dashboard=False)
    with ray_runtime(cluster.address):
        owner = Owner("service", "1", "cell")
        placement = Placement(cluster.head_node.node_id, ("1",), {"GPU": 1}, colocated=True)
        worker = create(owner, 0, Demand(1, 1), placement)
        assert ray.get(worker.placement.remote()).gpus == ("1",)
        assert reserved_gpus(f"{owner.prefix}0", placement) == ("0",)
