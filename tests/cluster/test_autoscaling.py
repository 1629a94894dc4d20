"""A pool that follows the load. The test stands in for a cloud: it adds a node when Ray has a worker waiting."""

import os
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from statistics import quantiles
from threading import Event
from time import monotonic
from unittest.mock import patch

import httpx
from ray._raylet import GcsClient
from ray.autoscaler.v2.sdk import get_cluster_resource_state
from ray.core.generated.autoscaler_pb2 import NodeStatus

from benchmarks.servers import free_port, wait_for
from benchmarks.serving.nodes import local_cluster
from gcc_ray import Client
from gcc_ray.config.settings import Settings
from gcc_ray.service.launch import running_service
from tests.cluster.sleeper import Sleeper
from tests.colours import picture
from tests.timeouts import shortened

# Seconds for an image, and for an answer.
SERVICE, DEADLINE = 0.3, 3.0


@patch.dict(os.environ, shortened(AUTOSCALER_WINDOW=3, THROTTLE_PATIENCE=1, VACANT_FOR=1))
def test_the_pool_grows_onto_new_nodes_and_empties_them_again_while_it_keeps_its_deadlines():
    with local_cluster(head_cpus=1) as cluster:
        settings = Settings.of(
            address=cluster.address, port=free_port(), max_workers=4, scale_down_s=1, timeout_s=24
        )
        gcs, calls, stop, gap = GcsClient(address=cluster.address), [], Event(), [0.2]

        def waiting_for_a_node():
            requests = get_cluster_resource_state(gcs).pending_resource_requests
            return sum(each.count for each in requests if each.request.resources_bundle.get("CPU"))

        def idle_nodes():
            return sum(node.status == NodeStatus.IDLE for node in get_cluster_resource_state(gcs).node_states)

        def ready():
            return [worker.node for worker in client.status().workers if worker.state == "ready"]

        def call(index):
            began = monotonic()
            [answer] = client.classify([picture(index)], deadline_ms=1000 * DEADLINE)
            return answer.top[0].index == index % 64, answer.exact, monotonic() - began

        def send():
            for index in count():
                if stop.wait(gap[0]):
                    return
                calls.append(threads.submit(call, index))

        with (
            running_service(settings, Sleeper(SERVICE)) as service,
            Client(service.url, retries=0) as client,
            ThreadPoolExecutor(64) as threads,
        ):
            assert (len(ready()), client.status().workers_wanted) == (1, 1)
            threads.submit(send)
            events = []
            try:
                wait_for(waiting_for_a_node)
                wait_for(lambda: "recovered" in client.status().scaling_reason)
                assert (
                    'gcc_ray_workers_wanted{reason="recovered"}' in httpx.get(f"{service.url}/metrics").text
                )
                cluster.add_node(num_cpus=1), cluster.add_node(num_cpus=2)
                wait_for(lambda: len(ready()) > 1)
                gap[0] = 0.1
                wait_for(lambda: len(ready()) == 4 and len(client.status().cells) == 3)
                gap[0] = 1
                wait_for(lambda: events.extend(service.events()) or idle_nodes() == 2)
            finally:
                stop.set()
            right, exact, seconds = zip(*(call.result() for call in calls), strict=True)
            status = client.status()
    assert all(right) and not all(exact) and all(exact[-5:])
    # A short pool uses a deadline to its end, so a pause of the machine makes a batch late. With exact reads
    # alone, most would be late, by ever more.
    assert quantiles(seconds, n=10)[-1] < DEADLINE and max(seconds) < DEADLINE + 1
    assert [worker.node for worker in status.workers] == [status.cells[0].node] and not status.workers_lost
    assert {"pool_resized", "worker_released"} <= {event.event for event in events}
    # The lateness of requests is bounded above, and a worker waits for as long as its node takes to start.
    warnings = [event for event in events if event.level != "info"]
    assert [event.message for event in warnings if event.event not in ("late", "worker_delayed")] == []
