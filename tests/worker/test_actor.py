"""A real actor on each transport, with a model that runs for as long as the test says."""

import asyncio
import os
import signal
import socket
import threading
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import ray
import uvloop

from gcc_ray.cluster.actors import Actor
from gcc_ray.cluster.transports.base import Failure
from gcc_ray.cluster.transports.direct import DirectTransport
from gcc_ray.cluster.transports.through_ray import RayTransport
from gcc_ray.codes import Uncoded
from gcc_ray.models.runner.base import Runner
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.ray_runtime.startup import ray_runtime
from gcc_ray.scheduling import Policy
from gcc_ray.worker import shared_memory
from gcc_ray.worker.channel import serve_channel
from gcc_ray.worker.job import Job
from gcc_ray.worker.work import Work

NOBODY = 65534


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)
    return condition()


@pytest.fixture(scope="module")
def cluster():
    with ray_runtime():
        yield


@pytest.fixture
def actor(cluster, tmp_path):
    @dataclass
    class Gated(Runner):
        """Call n notes that it is staged, and that it has started. It ends when there is a file `n.go`.

        Arrays that are more than one number come back at once, with 1 added.
        """

        folder: Path
        device, card, sample = "cpu", None, np.array(0)

        def load(self, gpu, threads):
            self.output = np.zeros(3)  # Each call writes over the last one's.
            return self

        def stage(self, shards):
            if not shards[0].ndim:
                (self.folder / f"{shards[0]}.staged").touch()
            return lambda check: self(shards, check)

        def __call__(self, shards, check=None):
            if shards[0].ndim:
                return [shard + 1 for shard in shards]
            start = time.perf_counter()
            (self.folder / f"{shards[0]}.started").touch()
            while shards[0] and not (self.folder / f"{shards[0]}.go").exists():
                check()
                time.sleep(0.002)
            self.output[:] = start, time.perf_counter(), threading.get_native_id()
            return [self.output]

    actor = Actor.options(num_cpus=0).remote("me", None)
    info = ray.get(actor.load.remote("me", Job(Gated(tmp_path), Uncoded(1), Demand(), Policy()), 1))
    yield actor, info.pid
    ray.kill(actor)


class Caller:
    """A coordinator's end of a transport. Calls are numbers, and `reports` are by those."""

    def __init__(self, actor, pid, kind, folder):
        self.actor, self.pid, self.kind, self.folder = actor, pid, kind, folder
        self.reports, self.failures = {}, []

    async def connect(self, holder="me"):
        callbacks = self.reports.__setitem__, self.failures.append
        if self.kind == "ray":
            self.transport = RayTransport(self.actor, holder, *callbacks)
        else:
            self.transport = await DirectTransport.open(
                partial(self.actor.open_channel.remote, holder), *callbacks
            )

    def run(self, test):
        async def connected():
            await self.connect()
            try:
                await test()
            finally:
                self.transport.close()

        uvloop.run(connected())

    async def send(self, number, state):
        self.transport.send(number, Work([np.array(number)]))
        await until((self.folder / f"{number}.{state}").exists)

    async def report(self, number):
        return await until(lambda: self.reports.get(number))

    async def ask(self, work):
        self.transport.send(call := object(), work)
        return await self.report(call)


@pytest.fixture(params=["direct", "ray"])
def caller(request, actor, tmp_path):
    return Caller(*actor, request.param, tmp_path)


def test_the_next_call_is_staged_beside_the_running_one_and_its_wait_is_not_counted(caller, tmp_path):
    async def test():
        await caller.send(1, "started")
        await caller.send(2, "staged")
        assert not (tmp_path / "2.started").exists()
        for name in "2.go", "1.go":
            (tmp_path / name).touch()
        first, second = await caller.report(1), await caller.report(2)
        now = time.perf_counter()
        (start, end, thread), (next_start, next_end, next_thread) = first.outputs[0], second.outputs[0]
        assert end <= next_start and thread == next_thread
        assert first.seconds >= end - start and next_end - next_start <= second.seconds <= now - end
        assert (await caller.ask(Work(probe=True))).seconds > 0

    caller.run(test)


def test_a_dropped_call_ends_whether_it_waits_or_runs_and_stops_no_other(caller, tmp_path):
    async def test():
        await caller.send(1, "started")
        await caller.send(2, "staged")
        caller.transport.drop(2)
        assert (await caller.report(2)).dropped
        await caller.send(3, "staged")
        caller.transport.drop(1)
        assert (await caller.report(1)).dropped
        (tmp_path / "3.go").touch()
        assert (await caller.report(3)).outputs[0] is not None and not (tmp_path / "2.started").exists()

    caller.run(test)


def test_a_frozen_worker_blocks_nobody_and_then_answers_a_call_beyond_the_shared_memory(caller):
    async def test():
        shards = [np.full(shared_memory.SIZE // 2, n, np.uint8) for n in range(3)]
        os.kill(caller.pid, signal.SIGSTOP)
        caller.transport.send(1, Work(shards))
        await asyncio.sleep(0.1)
        assert not caller.reports
        os.kill(caller.pid, signal.SIGCONT)
        np.testing.assert_array_equal((await caller.report(1)).outputs, np.array(shards) + 1)

    caller.run(test)


def test_a_death_in_a_call_is_reported(caller):
    async def test():
        await caller.send(1, "started")
        os.kill(caller.pid, signal.SIGKILL)
        assert (await until(lambda: caller.failures))[0] == Failure("its process died", died=True)

    caller.run(test)


def test_only_the_coordinator_that_holds_the_worker_is_obeyed(caller):
    async def test():
        old = caller.transport
        await caller.actor.claim.remote("successor", [])
        await caller.connect("successor")
        old.send(1, Work())
        [failure] = await until(lambda: caller.failures)
        assert "another coordinator has taken it over" in failure.cause and not failure.died
        assert (await caller.ask(Work([np.zeros(2)]))).outputs[0].tolist() == [1, 1]
        old.close()

    caller.run(test)


def test_a_closed_transport_reports_nothing_and_leaves_no_thread_on_either_side(caller, tmp_path):
    def threads():
        return len(list(Path(f"/proc/{caller.pid}/task").iterdir()))

    async def test():
        await caller.send(1, "started")
        before = threads()
        caller.transport.close()
        (tmp_path / "1.go").touch()
        await until(lambda: not any(thread.name.startswith("collect") for thread in threading.enumerate()))
        await until(lambda: caller.kind == "ray" or threads() <= before - 2)
        assert not (caller.reports or caller.failures)

    caller.run(test)


def as_nobody(action):
    """A socket that another user's process would have. Its peer sees the user who connected it, or listened."""
    connection = socket.socket(socket.AF_UNIX)
    os.seteuid(NOBODY)
    try:
        action(connection)
    finally:
        os.seteuid(0)
    return connection


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
def test_neither_end_of_a_channel_talks_to_another_user_and_nothing_listens_once_it_is_open():
    strangers, addresses, reports = [], [], {}

    async def invite(address):
        addresses.append(address)
        strangers.append(as_nobody(lambda connection: connection.connect(address)))
        serve_channel(address, lambda work, is_dropped: work.tasks)

    async def test():
        channel = await DirectTransport.open(invite, reports.__setitem__, pytest.fail)
        channel.send(1, Work(tasks=["ours"]))
        assert await until(lambda: reports) == {1: ["ours"]}
        channel.close()

    uvloop.run(test())
    with strangers[0] as stranger, socket.socket(socket.AF_UNIX) as latecomer:
        assert stranger.recv(1) == b""
        with pytest.raises(ConnectionRefusedError):
            latecomer.connect(addresses[0])

    impostor = as_nobody(lambda listener: (listener.bind(addresses[0]), listener.listen()))
    with impostor, pytest.raises(PermissionError):
        serve_channel(addresses[0], pytest.fail)
