from contextlib import ExitStack

import pytest

from benchmarks.serving.nodes import local_cluster
from gcc_ray import Client
from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError
from gcc_ray.service.launch import running_service
from tests.cluster.sleeper import Sleeper
from tests.colours import picture


def test_two_services_share_a_cluster_and_one_outlives_the_other():
    def service(name):
        return running_service(Settings.of(address=cluster.address, port=0, workers=1, name=name), Sleeper(0))

    def ask(running):
        with Client(running.url) as client:
            return client.status().model, client.classify(picture(9))[0].top[0].index

    with local_cluster(head_cpus=2) as cluster, ExitStack() as stack:
        with service("first") as first:
            second = stack.enter_context(service("second"))
            assert (ask(first), ask(second)) == (("first", 9), ("second", 9))
            with pytest.raises(ConfigError, match="0 of the cluster's 2 are free"), service("third"):
                pass
        assert ask(second) == ("second", 9)
