"""A GPU's timings: a call has a floor, below which more images cost nothing."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from benchmarks.devices import DEVICES, FAULTS
from gcc_ray import GCC, Uncoded
from gcc_ray.scheduling import EXACT, Hardware, Profile, Purpose
from gcc_ray.scheduling.workers.latency import CallTimes
from gcc_ray.tuning.arrivals import poisson
from gcc_ray.tuning.simulation.simulator import Simulation
from gcc_ray.tuning.simulation.world import SCHEMES, Device, World
from tests.scheduling.rig import Rig, inputs_of

# A call takes 100 ms for up to three images, and 25 more for each beyond.
GPU = {"fixed": 0.25, "floor": 3, "kinds": dict.fromkeys(range(8), 0.4)}
T4S = World(4, 1, arrivals=poisson, device=DEVICES["T4"], jitter=0.04)


def held(call):
    return sorted(int(pixels.max()) for pixels in inputs_of(call))


@pytest.mark.parametrize("device", DEVICES.values())
def test_the_warm_up_gives_a_published_devices_times(device):
    times, sizes = CallTimes(32), (1, 2, 4, 8, 16, 32)
    seconds = {(EXACT, n): device.seconds(n) for n in sizes}
    seconds |= {("half", n): device.seconds(n / 2) for n in (1, 32)}
    speed, times.trip.median = times.seed(Profile("", Hardware(""), seconds)), 0
    for n in range(1, 33):
        assert times.seconds(speed, EXACT, n) == approx(device.seconds(n), rel=0.05)
        assert times.seconds(speed, "half", n) == approx(device.seconds(n / 2), rel=0.1)


@given(st.sampled_from(list(DEVICES.values())), st.sampled_from([(), (1, 2, 4, 8, 32)]), st.floats(0, 0.2))
def test_the_inputs_that_fit_a_time_are_the_most_that_do(device, sizes, seconds):
    times = CallTimes(32)
    warm_up = {(EXACT, n): device.seconds(n) for n in (1, 2, 4, 8, 32)}
    speed = times.seed(Profile("", Hardware(""), warm_up, batch_sizes=sizes))
    fitting = [n for n in range(1, 33) if times.seconds(speed, EXACT, n) <= seconds]
    assert times.inputs(speed, EXACT, seconds) == max(fitting, default=0)


def test_images_that_fit_the_floor_share_a_call_and_are_never_shrunk():
    rig = Rig(4, **GPU)
    assert rig.answer([1, 2, 3], deadline=0.01).exacts == [True] * 3
    assert [held(call) for call in rig.sent(Purpose.ORIGINAL)] == [[1, 2, 3]]


def test_a_frozen_gpus_image_is_read_again_exactly_and_in_time():
    rig = Rig(2, **GPU)
    first = rig.submit([1], deadline=0.25)
    rig.freeze(rig.holder(1))
    rig.run(0.02)
    assert rig.answer([2], deadline=0.25).latency == approx(0.1)
    assert rig.wait(first).exacts == [True] and first.latency <= 0.25


def test_a_retry_takes_waiting_images_along():
    rig = Rig(2, **GPU)
    rig.submit([1], deadline=0.3, exact=True)
    rig.freeze(rig.holder(1))
    rig.now += 0.11
    rig.answer([2])
    assert [held(call) for call in rig.sent(Purpose.RETRY)] == [[1, 2]]


def test_with_a_backlog_a_worker_has_its_next_call_before_it_ends_this_one():
    rig = Rig(2, **GPU)
    assert rig.answer(list(range(64)) * 4).classes == list(range(64)) * 4
    for worker in rig.pool.workers.values():
        first, *later = (call for call in rig.sent(Purpose.ORIGINAL) if call.worker is worker)
        assert later and set(later) <= rig.queued and first not in rig.queued


def test_the_call_behind_a_straggler_is_tried_again_with_it():
    rig = Rig(2, Uncoded(8))
    request = rig.submit(range(4), deadline=0.45)
    rig.freeze(frozen := rig.holder(0))
    assert rig.wait(request).on_time and request.classes == [0, 1, 2, 3] and len(frozen.calls) == 2


@pytest.mark.parametrize("shape", [GPU, {}])
def test_no_image_waits_for_others_while_a_worker_is_free(shape):
    rig, requests = Rig(4, **shape), []
    for index in range(4):
        requests.append(rig.submit([index], deadline=5))
        rig.run(0.001)
    assert [call.sent_at for call in rig.sent(Purpose.ORIGINAL)] == [request.arrival for request in requests]


@pytest.mark.parametrize(
    "seconds, deadline, calls",
    [
        (0.01, 0.1, [[0], [1, 2, 3, 4]]),
        (0.01, 0.03, [[0], [1], [2], [3], [4]]),
        (0.1, 9, [[0], [1], [2], [3], [4]]),
    ],
)
def test_while_the_cpu_is_contended_images_share_calls_that_are_short_and_in_time(seconds, deadline, calls):
    rig, requests = Rig(5, fixed=0.2, kinds=dict.fromkeys(range(5), seconds / 0.1)), []
    rig.contended = True
    for index in range(5):
        requests.append(rig.submit([index], deadline=deadline))
        rig.run(0.002)
    assert all(rig.wait(request).on_time and request.exacts == [True] for request in requests)
    assert [held(call) for call in rig.sent(Purpose.ORIGINAL)] == calls


def test_a_batch_is_as_deep_as_its_deadline_allows():
    depths = []
    for deadline in 0.16, 0.26, 5:
        rig = Rig(1, **GPU)
        urgent = rig.submit([0], deadline=deadline)
        rig.submit([1, 2, 3, 4, 5, 6, 7], deadline=10)
        assert rig.wait(urgent).on_time
        depths.append(len(rig.calls[0].pieces))
    assert all(shallow < deep for shallow, deep in pairwise([3, *depths[:2]])) and depths[2] == 8


@pytest.mark.parametrize("scheme", ["mosaic", "mosaic, strips"])
def test_in_overload_with_deep_batches_what_is_accepted_is_on_time(scheme):
    device = Device(0, 0.012, 0.0036)
    world = World(6, 2, arrivals=poisson, device=device, fault=FAULTS["healthy"], overhead=0.05, jitter=0.03)
    overloaded = world.at(1.3 * 3 * 32 / device.seconds(32))
    results = [Simulation(overloaded, SCHEMES[scheme], seed, 0.27).run(2000) for seed in range(3)]
    on_time, refused = np.mean([(result.on_time, result.refused) for result in results], axis=0)
    assert on_time > 0.99 * (1 - refused) > 0.7


@pytest.mark.parametrize("fault", FAULTS.values())
def test_four_t4s_keep_a_deadline_of_50_ms_with_exact_answers(fault):
    result = Simulation(replace(T4S, fault=fault).at(400), SCHEMES["mosaic"], 0, 0.05).run(3000)
    assert result.on_time >= 0.99 and result.exact >= 0.99 and np.median(result.seconds) < 0.022


def test_a_fixed_code_spreads_its_shards_even_where_one_call_would_be_as_quick():
    rig = Rig(4, GCC(3, 4, "systematic"), **GPU)
    rig.answer([1, 2, 3])
    assert [held(call) for call in rig.sent(Purpose.ORIGINAL)] == [[1], [2], [3]]
