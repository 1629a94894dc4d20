"""Two cells with two workers each, on a cluster. The tests share them, and the last one ends their service."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import httpx
import pytest
import ray

from benchmarks.servers import free_port, wait_for
from benchmarks.serving.nodes import local_cluster
from gcc_ray import Client
from gcc_ray.cluster.actors import NAMESPACE, Owner, create
from gcc_ray.config.settings import Settings
from gcc_ray.control.membership.rpc import find_cells
from gcc_ray.errors import ConfigError
from gcc_ray.ray_runtime.head import actor_names
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.service.launch import running_service
from tests.cluster.sleeper import Sleeper
from tests.cluster.traffic import traffic
from tests.colours import POISONS, picture


@dataclass(frozen=True)
class Fragile(Sleeper):
    """Notes its death in a file."""

    deaths: Path

    def __call__(self, shards, check=None):
        if any((shard[..., 0, 0] == POISONS["exit"]).all(-1).any() for shard in shards):
            with self.deaths.open("a") as file:
                print(os.getpid(), file=file)
            os._exit(1)
        return super().__call__(shards, check)


class Pair:
    def __init__(self, address, service, client, deaths, stop):
        self.address, self.service, self.client, self.deaths, self.stop = (
            address,
            service,
            client,
            deaths,
            stop,
        )
        self.log = ""

    def whole(self):
        def settled():
            status = self.client.status()
            ready = [worker.pid for worker in status.workers if worker.state == "ready"]
            return [len(cell.workers) for cell in status.cells] == [2, 2] and len(ready) == 4 and set(ready)

        return wait_for(settled)

    def post(self, index, query=""):
        """On a connection of its own, so that either cell may get it."""
        return httpx.post(f"{self.service.url}/v1/classify{query}", content=picture(index), timeout=60)

    def actors(self):
        return list(find_cells(f"gcc-ray-{self.service.url.rpartition(':')[2]}", {}).values())

    def logged(self, text):
        self.log += "\n".join(event.message for event in self.service.events())
        return text in self.log


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    deaths = tmp_path_factory.mktemp("deaths") / "pids"
    with local_cluster(head_cpus=5) as cluster, ExitStack() as running:
        settings = Settings.of(
            address=cluster.address, port=free_port(), workers=4, replicas=2, coordinators=2, name="first"
        )
        service = running.enter_context(running_service(settings, Fragile(0.05, deaths)))
        yield Pair(
            cluster.address, service, running.enter_context(Client(service.url)), deaths, running.close
        )


def test_an_image_that_ends_workers_costs_three_in_all_and_then_every_cell_refuses_it(pair):
    pair.whole()
    with ThreadPoolExecutor(2) as threads:
        others = threads.map(pair.post, range(64))
        refusals = [pair.post("exit") for _ in range(12)]
        assert [r.json()["predictions"][0]["top"][0]["index"] for r in others] == list(range(64))
    assert all(r.status_code == 422 and "crashes the model's process" in r.text for r in refusals)
    pair.whole()
    assert all(pair.post("exit", "?deadline_ms=100").status_code == 422 for _ in range(12))
    assert len(pair.deaths.read_text().split()) == 3


def test_a_worker_that_no_cell_is_to_hold_is_killed(pair):
    workers, names = pair.whole(), set(actor_names(NAMESPACE, ""))
    service, generation, _ = min(names).rsplit("/", 2)
    create(Owner(service, generation, "a cell that has died"), 9, Demand(1, 0, 1), None)
    wait_for(lambda: set(actor_names(NAMESPACE, "")) == names)
    assert pair.whole() == workers


def break_scheduler(_):
    """From now on, it raises in the step in which it finishes a request."""
    from gcc_ray.scheduling import Scheduler

    def decide(*arguments, plain=Scheduler.decide):
        if (decisions := plain(*arguments)).finished:
            raise ZeroDivisionError("in a step")
        return decisions

    Scheduler.decide = decide


def break_control_loop(_):
    from gcc_ray.cell.cell import Cell

    Cell._update_capacity = lambda _: {}["in the loop"]


def test_a_fault_in_a_step_is_logged_and_answered_and_the_cell_is_replaced(pair):
    workers, cells = pair.whole(), {cell.pid for cell in pair.client.status().cells}
    ray.get([actor.__ray_call__.remote(break_scheduler) for actor in pair.actors()])
    files = [("f", picture(index)) for index in range(64)]
    with ThreadPoolExecutor() as threads:
        long = threads.submit(httpx.post, f"{pair.service.url}/v1/classify", files=files, timeout=60)
        wait_for(lambda: pair.client.status().queue_depth)
        assert '"top":[{"index":7,' in pair.post(7).text
        assert long.result().status_code == 200 or "ZeroDivisionError: in a step" in long.result().text
    wait_for(lambda: pair.logged("a fault in gcc-ray: ZeroDivisionError: in a step, at test_two_cells.py"))
    wait_for(lambda: pair.post(1) and not cells & {cell.pid for cell in pair.client.status().cells})
    assert pair.whole() == workers and pair.post(9).is_success


def test_a_fault_in_the_control_loop_is_logged_and_costs_no_answer(pair):
    workers, cells = pair.whole(), {cell.pid for cell in pair.client.status().cells}
    ray.get(pair.actors()[0].__ray_call__.remote(break_control_loop))

    def replaced():
        pair.logged("")
        assert pair.client.classify(picture(3))[0].top[0].index == 3
        return {cell.pid for cell in pair.client.status().cells} - cells

    wait_for(replaced)
    assert pair.logged("a fault in gcc-ray: KeyError: 'in the loop'") and pair.whole() == workers


def begin_to_leave(_):
    from gcc_ray.cell.share import Share

    Share.departing = True


def test_cells_that_all_leave_take_back_the_workers_that_they_left_to_one_another(pair):
    """The cells never finish leaving, so no test of their division can follow."""
    workers = pair.whole()
    first, second = pair.actors()
    with traffic(pair.service.url, ""):
        ray.get(first.__ray_call__.remote(begin_to_leave))
        wait_for(lambda: sorted(len(cell.workers) for cell in pair.client.status().cells) == [0, 4])
        ray.get(second.__ray_call__.remote(begin_to_leave))
        assert pair.whole() == workers


def test_two_services_share_a_cluster_and_the_second_outlives_the_first(pair):
    def service(name):
        return running_service(Settings.of(address=pair.address, port=0, workers=1, name=name), Sleeper(0))

    def ask(running):
        with Client(running.url) as client:
            return client.status().model, client.classify(picture(9))[0].top[0].index

    with service("second") as second:
        assert (ask(pair.service), ask(second)) == (("first", 9), ("second", 9))
        with pytest.raises(ConfigError, match="0 of the cluster's 5 are free"), service("third"):
            pass
        pair.stop()
        assert ask(second) == ("second", 9)
