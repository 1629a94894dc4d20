"""Which calls a worker times, on a clock that only the model moves."""

from types import SimpleNamespace

import numpy as np
import pytest

from gcc_ray import Thumbnails
from gcc_ray.models.runner.base import Halved, Runner
from gcc_ray.models.runner.batching import Batcher
from gcc_ray.scheduling import EXACT, Hardware, Profile
from gcc_ray.twins.reads import twin_reads
from gcc_ray.worker import profiling, warm_up
from gcc_ray.worker.cheap_reads import CheapReads

SAMPLE = np.zeros((3, 224, 224), np.uint8)
RUNGS = Thumbnails(2, 3).ladder(SAMPLE.shape)


@pytest.fixture
def device(monkeypatch):
    class Device(Runner):
        sample, now, images = SAMPLE, 0, 0

        def __init__(self, floor, a, b, room=99):
            self.seconds, self.room = lambda images: max(floor, a + b * images) / 1000, room

        def __call__(self, shards, check=None):
            if len(shards) > self.room:
                raise MemoryError
            images = sum(shard.size for shard in shards) / SAMPLE.size
            Device.now, Device.images = Device.now + self.seconds(images), Device.images + images
            return shards

    monkeypatch.setattr(warm_up, "perf_counter", lambda: Device.now)
    monkeypatch.setattr(warm_up, "waited_for_a_core", lambda: 0)
    monkeypatch.setattr(profiling, "_reaction", lambda _: None)
    return Device


def model_times(batcher, rungs, worker_batch, first):
    exact = Profile("node", Hardware("node"), profiling.exact_times(batcher, worker_batch, first))
    return exact.seconds | profiling.thumbnail_times(batcher, rungs, exact, worker_batch)


def depths(seconds, read):
    return sorted(count for name, count in seconds if name == read)


@pytest.mark.parametrize(
    "timings, worker_batch, exact, small",
    [
        ((11, 3.5, 2.31), 32, [1, 2, 4, 8, 16], [1, 32]),
        ((7.2, 1.1, 0.2), 32, [1, 2, 4, 8, 16, 32], [1, 32]),
        ((11, 3.5, 2.31), 6, [1, 2, 4, 6], [1, 6]),
        ((11, 3.5, 2.31), 1, [1], [1]),
        ((0, 1, 8.25), 32, [1, 2, 4], [1]),
        ((40, 5, 5), 32, [1, 3, 6, 12, 24], [1, 32]),
        ((0, 0, 400), 32, [1, 3], [1]),
    ],
)
def test_the_times_reach_above_the_floor_and_no_further(device, timings, worker_batch, exact, small):
    runner = device(*timings)
    seconds = model_times(Batcher(runner), RUNGS, worker_batch, runner.seconds(1))
    assert depths(seconds, EXACT) == exact and all(depths(seconds, rung.name) == small for rung in RUNGS)
    assert [seconds[EXACT, count] for count in exact] == pytest.approx(list(map(runner.seconds, exact)))


@pytest.mark.parametrize("cpu, seconds", [(0.004, 0.004), (0.0005, 0.01)], ids=["on the CPU", "on a device"])
def test_a_wait_for_a_core_is_taken_off_only_if_it_held_the_call_up(device, monkeypatch, cpu, seconds):
    monkeypatch.setattr(profiling, "timed", lambda call: warm_up.Timing(0.01, cpu, waited=0.006))
    times = model_times(Batcher(device(0, 0, 1)), (), 1, first=0.004)
    assert times == {(EXACT, 1): pytest.approx(seconds)}


def test_a_call_that_ran_in_parts_gives_no_time(device):
    runner = device(11, 3.5, 2.31, room=20)
    seconds = model_times(Batcher(runner), RUNGS, 32, runner.seconds(1))
    assert all(depths(seconds, rung.name) == [1, 16] for rung in RUNGS)
    assert seconds["96x96", 16] == pytest.approx(runner.seconds(16 * (96 / 224) ** 2))


def test_a_batch_or_a_read_that_the_model_refuses_is_noted(device):
    class Strict(device):
        def __call__(self, shards, check=None):
            if len(shards) > 2 or shards[0].shape[-1] == 96:
                raise ValueError("not that")
            return super().__call__(shards, check)

    seconds = model_times(batcher := Batcher(Strict(0, 1, 8)), RUNGS, 32, 0.009)
    assert depths(seconds, EXACT) == [1, 2] and not depths(seconds, "96x96") and depths(seconds, "128x128")
    assert batcher.notes == [
        "a batch of 4 images fails: ValueError: not that",
        "the reads 96x96 are not used: ValueError: not that",
    ]


T4, T4_IN_HALF = (11, 3.5, 2.31), (13, 1.5, 0.88)


def cheap_reads(runner, half, warmed=False):
    batcher = Batcher(runner)
    if warmed:
        warm_up.warm_up(batcher, (), 32)
    runner.halved = lambda on_cpu, room: Halved(half, "float16", "a copy", lambda: False)
    exact = profiling.exact_times(batcher, 32, runner.seconds(1))
    return CheapReads(batcher, Profile("node", Hardware("node"), exact), 32)


@pytest.mark.parametrize("timings, expected", [(T4, [1, 32]), ((0, 0, 400), [1])])
def test_each_read_of_the_twin_gets_a_deep_point_if_batches_pay(device, timings, expected):
    reads, twin = cheap_reads(device(*timings), None), device(5, 1, 1)
    reads.add_twin(SimpleNamespace(load=lambda _: twin))
    assert reads.profile.rungs == twin_reads(SAMPLE.shape)
    assert all(depths(reads.profile.seconds, read.name) == expected for read in reads.profile.rungs)


def test_a_t4_gets_half_precision_though_one_image_takes_longer_so(device):
    reads = cheap_reads(device(*T4), device(*T4_IN_HALF), warmed=True)
    assert reads.add_half(RUNGS, on_cpu=False, free_bytes=0)
    assert [read.name for read in reads.profile.rungs] == ["float16", "float16 160x160", "float16 128x128"]
    assert reads.profile.seconds["float16", 32] == pytest.approx(0.02966)


def test_a_device_that_only_waits_for_its_launches_offers_no_cheap_read_and_warms_none_up(device):
    reads = cheap_reads(device(5.4, 1, 0.1), device(5.9, 1, 0.05), warmed=True)
    assert not reads.add_half(RUNGS, on_cpu=False, free_bytes=0)
    assert reads.notes == ["it has no read in half precision, since that takes 1.09 of float32's time here"]
    reads.add_thumbnails(RUNGS)
    assert not reads.profile.rungs and not reads.variants
