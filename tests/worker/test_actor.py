"""A real actor, with a model that runs for as long as the test says."""

import threading
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import ray
from ray.exceptions import TaskCancelledError

from gcc_ray.cluster.manager import Actor
from gcc_ray.codes import Uncoded
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.ray_runtime.startup import ray_runtime
from gcc_ray.scheduling import Policy
from gcc_ray.worker.job import Job


def until(condition):
    while not condition():
        time.sleep(0.005)


@pytest.fixture(scope="module")
def cluster():
    with ray_runtime():
        yield


@pytest.fixture
def worker(cluster, tmp_path):
    @dataclass
    class Gated:
        """Call n notes that it is staged, and that it has started. It ends when there is a file `n.go`."""

        folder: Path
        device, card, sample = "cpu", None, np.array(0)

        def load(self, gpu, threads):
            self.output = np.zeros(3)  # Each call writes over the last one's.
            return self

        def stage(self, shards):
            (self.folder / f"{shards[0]}.staged").touch()
            return lambda check: self(shards, check)

        def __call__(self, shards, check=None):
            start = time.perf_counter()
            (self.folder / f"{shards[0]}.started").touch()
            while shards[0] and not (self.folder / f"{shards[0]}.go").exists():
                check()
                time.sleep(0.002)
            self.output[:] = start, time.perf_counter(), threading.get_native_id()
            return [self.output]

    actor = Actor.options(num_cpus=0).remote("me", None)
    ray.get(actor.load.remote("me", Job(Gated(tmp_path), Uncoded(1), Demand(), Policy()), 1))

    def send(number, state):
        ref = actor.run.remote("me", [np.array(number)])
        until((tmp_path / f"{number}.{state}").exists)
        return ref

    yield actor, send
    ray.kill(actor)


def cancel(ref):
    ray.cancel(ref, recursive=False)
    with pytest.raises(TaskCancelledError):
        ray.get(ref)


def test_the_next_call_is_staged_beside_the_running_one_and_its_wait_is_not_counted(worker, tmp_path):
    actor, send = worker
    refs = [send(1, "started"), send(2, "staged")]
    assert not (tmp_path / "2.started").exists()
    for name in "2.go", "1.go":
        (tmp_path / name).touch()
    first, second = ray.get(refs)
    now = time.perf_counter()
    (start, end, thread), (next_start, next_end, next_thread) = first.outputs[0], second.outputs[0]
    assert end <= next_start and thread == next_thread
    assert first.seconds >= end - start and next_end - next_start <= second.seconds <= now - end
    assert ray.get(actor.probe.remote("me")).seconds > 0


def test_a_cancelled_call_ends_whether_it_waits_or_runs_and_stops_no_other(worker, tmp_path):
    _, send = worker
    running = send(1, "started")
    cancel(send(2, "staged"))
    following = send(3, "staged")
    cancel(running)
    (tmp_path / "3.go").touch()
    assert ray.get(following).outputs[0] is not None and not (tmp_path / "2.started").exists()
