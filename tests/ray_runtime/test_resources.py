import pytest

from gcc_ray.errors import ConfigError
from gcc_ray.ray_runtime.resources import Demand

GPUS = [{}, {"CPU": 8, "GPU": 2}, {"CPU": 8, "GPU": 2}]


@pytest.mark.parametrize(
    "demand, nodes, workers, gpus, cpus, threads",
    [
        (Demand(), GPUS, 4, 1, 0, 4),
        (Demand(gpus=0.4), GPUS, 8, 0.4, 0, 2),
        (Demand(gpus=0, cpus=4), GPUS, 4, 0, 4, 4),
        (Demand(), [{"CPU": 3}], 3, 0, 1, 1),
        (Demand(4), [{"CPU": 16}], 4, 0, 1, 4),
        (Demand(3), [{"CPU": 1}, {"CPU": 1}], 3, 0, 0.5, 1),
    ],
)
def test_workers_fill_the_cluster(demand, nodes, workers, gpus, cpus, threads):
    settled = demand.settled(nodes)
    settled.check(nodes)
    assert (settled.size(nodes), settled.gpus, settled.cpus, settled.threads(nodes)) == (
        workers,
        gpus,
        cpus,
        threads,
    )


def test_too_few_gpus_says_what_to_do():
    with pytest.raises(
        ConfigError, match=r"8 workers need 8 GPUs and the cluster has 4; .*--gpus-per-worker 0\.5"
    ):
        Demand(8).settled(GPUS).check(GPUS)
