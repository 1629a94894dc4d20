"""Six nodes with a worker each, lost and drained under load. The tests share them, and only the head is left."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from threading import Event
from time import monotonic, sleep

import psutil
import pytest
from ray.util.placement_group import placement_group, remove_placement_group

from benchmarks.servers import free_port, wait_for
from benchmarks.serving.nodes import drain, local_cluster
from gcc_ray import Client
from gcc_ray.config.settings import Settings
from gcc_ray.service.launch import running_service
from tests.cluster.sleeper import Sleeper
from tests.colours import picture

WORKERS = 6
# Seconds: for an image, between requests, and for an answer. Ray takes 15 or more to notice a lost node.
SERVICE, GAP, DEADLINE = 0.2, 0.2, 4.0


class Fleet:
    """The head has room for all the workers, but until `make_room` the `reserve` leaves it room for one."""

    def __init__(self, cluster, reserve, service, client):
        self.cluster, self.client, self.head = cluster, client, cluster.head_node.node_id
        self._reserve, self._service, self._events = reserve, service, []

    def make_room(self):
        remove_placement_group(self._reserve)

    def logged(self, name):
        self._events += self._service.events()
        return [event.message for event in self._events if event.event == name]

    def ready(self):
        """The nodes of the workers that are ready, by the workers' ids."""
        return {worker.id: worker.node for worker in self.client.status().workers if worker.state == "ready"}

    def coordinators(self):
        """The two, once they have three workers each. The second is not on the head."""

        def settled():
            cells = [cell for cell in self.client.status().cells if cell.workers]
            return [len(cell.workers) for cell in cells] == [3, 3] and len(self.ready()) == WORKERS and cells

        return sorted(wait_for(settled), key=lambda cell: cell.node != self.head)

    def raylet(self, node_id):
        node = next(node for node in self.cluster.worker_nodes if node.node_id == node_id)
        return node.all_processes["raylet"][0].process

    def lose(self, node_ids):
        """A raylet is gone before its workers die, so it neither reports that nor still accepts connections."""
        for raylet in map(self.raylet, node_ids):
            children = psutil.Process(raylet.pid).children(recursive=True)
            raylet.kill()
            raylet.wait()
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    child.kill()

    @contextmanager
    def load(self):
        """Requests that do not wait for one another. Each must get its own class by the deadline."""
        stop, calls = Event(), []

        def call(index):
            began = monotonic()
            [answer] = self.client.classify([picture(index)], deadline_ms=1000 * DEADLINE)
            assert answer.top[0].index == index % 64 and not answer.late
            return monotonic() - began

        def send():
            for index in count():
                if stop.wait(GAP):
                    return
                calls.append(threads.submit(call, index))

        def progress():
            sent = len(calls)
            wait_for(lambda: len(calls) > sent + 8)

        with ThreadPoolExecutor(64) as threads:
            sender = threads.submit(send)
            try:
                progress()
                yield
                progress()
            finally:
                stop.set()
                sender.result()
        seconds = [call.result() for call in calls]
        print(f"{len(seconds)} requests, of which the slowest took {max(seconds):.2f} s")
        assert max(seconds) < DEADLINE


@pytest.fixture(scope="module")
def fleet():
    with ExitStack() as stack:
        cluster = stack.enter_context(local_cluster(WORKERS, WORKERS - 1))
        reserve = placement_group([{"CPU": WORKERS - 1}])
        assert reserve.wait(60)
        # Serve waits out the timeout for a replica that it could not place, even when it shuts down.
        settings = Settings.of(
            address=cluster.address,
            port=free_port(),
            workers=WORKERS,
            cpus_per_worker=1,
            timeout_s=2 * DEADLINE,
        )
        service = stack.enter_context(running_service(settings, Sleeper(SERVICE)))
        yield Fleet(cluster, reserve, service, stack.enter_context(Client(service.url)))


def test_three_of_six_nodes_lost_at_once_cost_no_request_its_deadline(fleet):
    """A coordinator goes with them, and the other keeps at least one worker."""
    staying, lost = fleet.coordinators()
    nodes = fleet.ready()
    kept = {fleet.head, staying.node, next(nodes[w] for w in staying.workers if nodes[w] != lost.node)}
    victims = sorted(set(nodes.values()) - kept, key=lambda node: node != lost.node)[:3]
    survivors = {worker.pid for worker in fleet.client.status().workers if worker.node not in victims}
    assert len(victims) == len(survivors) == 3
    with fleet.load():
        fleet.lose(victims)
        wait_for(lambda: {w.pid for w in fleet.client.status().workers if w.state == "ready"} == survivors)
        fleet.make_room()
        fleet.coordinators()
    assert [
        message for message in fleet.logged("worker_replaced") if "its node was lost" not in message
    ] == []


def test_drained_nodes_cost_no_request_its_deadline(fleet):
    """All but the head are drained. One of them has a coordinator, whose workers work on as the others do."""
    fleet.make_room()
    fleet.coordinators()
    workers = fleet.ready()
    drained = set(fleet.ready().values()) - {fleet.head}
    failures = fleet.logged("worker_replaced")
    with fleet.load():
        for node in drained:
            drain(fleet.cluster.address, node, 600)
        sleep(6)
        assert fleet.ready().items() >= workers.items()
        wait_for(lambda: list(fleet.ready().values()).count(fleet.head) == WORKERS)
        for node in drained:
            drain(fleet.cluster.address, node, 7)
        # Ray ends a drained node once nothing runs on it.
        wait_for(lambda: all(fleet.raylet(node).poll() is not None for node in drained))
    assert drained and fleet.logged("worker_replaced") == failures
    assert list(fleet.ready().values()) == [fleet.head] * WORKERS
