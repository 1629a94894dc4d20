"""Starting workers, against a stand-in for Ray that fails where a test tells it to."""

import asyncio
import socket
from collections import Counter
from types import SimpleNamespace

import pytest
from ray.exceptions import ActorDiedError, ActorUnavailableError, RayError, RayTaskError

from gcc_ray.cluster import coordinator, executor, manager
from gcc_ray.cluster.actors import Owner
from gcc_ray.cluster.coordinator import Coordinator
from gcc_ray.cluster.manager import WorkerManager
from gcc_ray.codes import Uncoded
from gcc_ray.errors import ModelError
from gcc_ray.ray_runtime.nodes import Node
from gcc_ray.ray_runtime.placement import Placement
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.scheduling import EXACT, Hardware, Policy, Profile
from gcc_ray.worker.channel import serve_channel
from gcc_ray.worker.job import Job
from gcc_ray.worker.loaded_model import WorkerInfo


class FakeRay:
    """`faults` has the error that a step raises next. A killed actor is silent, and listed twice more."""

    def __init__(self):
        self.actors, self.faults, self.log, self.steps = {}, {}, [], Counter()
        self.node = "another node"
        self.raylet = socket.create_server(("127.0.0.1", 0))
        self._nodes = {"node": Node({"CPU": 2}, self.raylet.getsockname())}

    def step(self, name):
        self.steps[name] += 1
        if name in self.faults:
            raise self.faults.pop(name)

    def list_nodes(self):
        return self._nodes

    def actor_names(self, namespace, prefix):
        for number, actor in list(self.actors.items()):
            actor.listings -= actor.killed
            if actor.listings < 0:
                del self.actors[number]
        return [f"s/g/{number}" for number in self.actors]

    def create(self, owner, number, demand=None, planned=None):
        def method(name, result):
            async def remote(*_):
                self.step(name)
                return await asyncio.Future() if actor.silent else result

            return SimpleNamespace(remote=remote)

        self.step("create")
        placement = Placement("node", (), {})
        info = WorkerInfo(1, "cpu", Profile("node", Hardware("node"), {(EXACT, 1): 0.1}), None)
        results = {"placement": placement, "claim": placement, "load": info, "release": True}
        actor = self.actors[number] = SimpleNamespace(silent=False, killed=False, listings=2)
        vars(actor).update({name: method(name, result) for name, result in results.items()})
        actor.open_channel = SimpleNamespace(remote=self.out_of_reach)
        return actor

    async def out_of_reach(self, holder, address):
        """As a worker in a container of its own, where nothing listens at that address."""
        try:
            serve_channel(f"{address}-elsewhere", None)
        except OSError as error:
            raise RayTaskError("open_channel", "", error).as_instanceof_cause() from None

    def get_actor(self, name, namespace):
        self.step("get")
        if name not in self.actor_names(namespace, ""):
            raise ValueError("no actor has that name")
        return self.actors[int(name.rpartition("/")[2])]

    def kill(self, actor):
        self.step("kill")
        actor.killed = actor.silent = True

    def get_runtime_context(self):
        return SimpleNamespace(get_node_id=lambda: self.node)

    def logged(self, text):
        return any(text in event.message for event in self.log)


@pytest.fixture
def ray(monkeypatch):
    fake = FakeRay()
    quick = {"RPC_TIMEOUT": 0.05, "POLL": 0.01, "KILL_TIMEOUT": 0.5, "LEAST_PATIENCE": 0.5, "LONG_WAIT": 0.2}
    stand_ins = {"ray": fake, "list_nodes": fake.list_nodes, "actor_names": fake.actor_names}
    stand_ins |= {"create": fake.create, "kill_process": lambda actor: []}
    for name, value in (quick | stand_ins).items():
        monkeypatch.setattr(manager, name, value)
    monkeypatch.setattr(executor, "ray", fake)
    monkeypatch.setattr(coordinator, "threadpool_limits", lambda _: None)  # It would outlast the test.
    with fake.raylet:
        yield fake


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


def one_place(ray):
    job = Job(None, Uncoded(8), Demand(1, 0, 1), Policy(stall_s=0.2))
    made = Coordinator(job, Owner("s", "g", "cell"), ray.log.append)
    made.manager.size = 1
    made.hold({0: "cell"})
    return made


async def two_places(ray):
    made = WorkerManager(Owner("s", "g", "cell"), Demand(2, 0, 1), 0.2, ray.log.append)
    await made.survey()
    made.assigned = {0, 1}
    return made


@pytest.mark.parametrize("kind", [RayError, OSError])
@pytest.mark.parametrize("step", ["get", "create", "placement", "claim", "load"])
def test_an_error_at_any_step_of_a_start_is_logged_and_the_start_is_tried_again(ray, step, kind):
    async def run():
        ray.faults[step] = kind("the head is away")
        place = one_place(ray)
        await until(lambda: place.serving)
        assert ray.logged("the head is away") and list(ray.actors) == list(place.manager.handles) == [0]

    asyncio.run(run())


def test_a_worker_that_ray_sent_to_a_lost_node_is_started_again_and_counts_as_no_failure(ray):
    async def run():
        ray.faults["placement"] = RayError("The actor died because its node has died. Node Id: 5d8d")
        place = one_place(ray)
        await until(lambda: place.serving)
        assert not ray.faults and [worker.restarts for worker in place.roster.statuses()] == [0]

    asyncio.run(run())


def test_a_worker_that_cannot_be_killed_does_not_keep_its_place_empty(ray):
    async def run():
        ray.faults = {"load": ActorDiedError(), "kill": RayError("the head is away")}
        place = one_place(ray)
        await until(lambda: place.serving)
        assert ray.logged("could not be stopped")

    asyncio.run(run())


@pytest.mark.parametrize("node_lost", [True, False])
def test_a_death_while_loading_is_the_models_fault_only_if_its_node_is_still_there(ray, node_lost):
    async def run():
        ray.faults["load"] = ActorUnavailableError("the connection broke", None)
        if node_lost:
            ray.raylet.close()
        place = one_place(ray)
        await until(lambda: ray.logged("its node was lost" if node_lost else "its process died"))
        if node_lost:
            assert place.started()
        else:
            with pytest.raises(ModelError):
                place.started()

    asyncio.run(run())


def test_where_no_channel_can_be_opened_ray_carries_the_calls_and_the_log_says_why_once(ray):
    async def run():
        ray.node = "node"
        job = Job(None, Uncoded(8), Demand(2, 0, 1), Policy())
        places = Coordinator(job, Owner("s", "g", "cell"), ray.log.append)
        places.manager.size = 2
        places.hold({0: "cell", 1: "cell"})
        await until(lambda: places.serving == 2)
        assert [worker.transport for worker in places.roster.statuses()] == ["ray", "ray"]
        [warning] = [event.message for event in ray.log if event.level == "warning"]
        assert "Ray carries the calls" in warning and "Connection refused" in warning

    asyncio.run(run())


def test_a_worker_that_was_just_killed_is_not_taken_for_a_free_one(ray):
    async def run():
        places = await two_places(ray)
        frozen = await places.acquire(None)
        frozen.actor.silent = True
        places.let_go(frozen, for_good=True)
        successor = await places.acquire(frozen)
        assert successor.new and successor.number == frozen.number and not ray.logged("is silent")

    asyncio.run(run())


def test_a_silent_worker_that_nobody_holds_is_replaced_and_the_log_says_so(ray):
    async def run():
        (frozen := ray.create(None, 0)).silent = True
        handle = await (await two_places(ray)).acquire(None)
        assert handle.new and frozen.killed and ray.logged("worker 0 has no cell and is silent")

    asyncio.run(run())


def test_a_new_process_that_stays_silent_is_logged_and_then_replaced(ray, monkeypatch):
    def create(*arguments):
        actor = ray.create(*arguments)
        actor.silent = ray.steps["create"] == 1
        return actor

    async def run():
        place = one_place(ray)
        await until(lambda: place.serving)
        assert ray.logged("for Ray to start its process") and ray.logged("its process did not start")

    monkeypatch.setattr(manager, "create", create)
    asyncio.run(run())


def test_another_cells_starting_process_is_not_killed_by_a_cell_that_stops_waiting_for_it(ray):
    async def run():
        (theirs := ray.create(None, 0)).silent = True
        places = await two_places(ray)
        handle = asyncio.create_task(places.acquire(None))
        await until(lambda: places.handles)
        handle.cancel()
        await until(lambda: not places.handles)
        assert not theirs.killed

    asyncio.run(run())


def test_a_worker_that_goes_to_another_cell_is_released_and_one_that_goes_to_none_is_killed(ray):
    async def run():
        job = Job(None, Uncoded(8), Demand(3, 0, 1), Policy())
        places = Coordinator(job, Owner("s", "g", "cell"), ray.log.append)
        places.hold(dict.fromkeys(range(3), "cell"))
        await until(lambda: places.serving == 3)
        actors = dict(ray.actors)
        places.hold({1: "cell", 2: "other"})
        await until(lambda: list(places.manager.handles) == [1])
        assert [number for number, actor in actors.items() if actor.killed] == [0]
        assert ray.steps["release"] == 2 and ray.steps["create"] == 3 and places.serving == 1

    asyncio.run(run())
