"""Expected times, and workers that are slower than the rest."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gcc_ray import Uncoded
from gcc_ray.scheduling import EXACT, Hardware, Profile
from gcc_ray.scheduling.state import CallShape
from gcc_ray.scheduling.workers.latency import CallTimes
from tests.scheduling.rig import EIGHT, Rig, restarts


@pytest.mark.parametrize("factor", [1.5, 2, 8])
def test_a_slower_kind_of_card_is_kept_and_is_neither_hedged_nor_chosen_first(factor):
    rig = Rig(8, kinds=dict.fromkeys(range(3), factor))
    for _ in range(10):
        assert rig.answer(EIGHT[:4]).latency < 0.11
    bulk = rig.answer(list(range(64)) * 8)
    # Between them, they do what 5 + 3 / factor quick workers would.
    assert bulk.latency < 1.15 * 51.2 / (5 + 3 / factor) and all(bulk.exacts)
    assert restarts(rig) == [0] * 8 and rig.counters["hedges"] == 0


@pytest.mark.parametrize("deadline", [None, 0.12])
def test_a_mild_straggler_is_passed_over_for_as_long_as_it_lasts(deadline):
    rig, straggler = Rig(6), 2

    def calls_to_it():
        rig.calls.clear()
        for _ in range(20):
            rig.answer([10, 11], deadline=deadline)
            rig.run(0.2)
        return sum(call.worker.id == straggler for call in rig.calls)

    rig.slowdown[straggler] = 1.8
    assert calls_to_it() > 0 == calls_to_it()
    assert rig.pool.workers[straggler].speed.seconds == pytest.approx(0.18, rel=0.1)
    rig.slowdown.clear()
    rig.run(20)
    assert calls_to_it() > 0 and restarts(rig) == [0] * 6


def test_a_slow_worker_leaves_an_image_to_a_quick_one_that_is_nearly_free():
    rig = Rig(2, Uncoded(8), kinds={0: 3})
    rig.submit([10])
    rig.run(0.08)
    assert rig.answer([11]).latency == pytest.approx(0.12)


@settings(max_examples=20)
@given(st.floats(0, 0.9), st.floats(0.1, 0.9), st.integers(0, 99))
def test_times_follow_the_batch_and_the_read_from_a_wrong_warm_up(fixed, small, seed):
    times, rng = CallTimes(32), np.random.default_rng(seed)
    warm_up = {(EXACT, 1): 0.3, (EXACT, 3): 0.7, ("small", 1): 0.2}
    times.trip.median = 0
    speeds = {seconds: times.seed(Profile("", Hardware(""), warm_up)) for seconds in (0.1, 0.2)}

    def truth(seconds, read, images):
        return seconds * (fixed + (1 - fixed) * images * (1 if read == EXACT else small))

    for _ in range(1000):
        seconds, read, images = rng.choice([0.1, 0.2]), rng.choice([EXACT, "small"]), rng.choice([1, 2, 8])
        times.observe(
            speeds[seconds], CallShape(read, images), truth(seconds, read, images) * rng.lognormal(0, 0.03)
        )
    for seconds, read, images in product(speeds, [EXACT, "small"], [1, 5]):
        assert times.seconds(speeds[seconds], read, images) == pytest.approx(
            truth(seconds, read, images), rel=0.2
        )


@pytest.mark.parametrize("has_floor, room", [(True, 4), (False, 2)])
def test_a_call_without_a_floor_has_hardly_any_free_room(has_floor, room):
    seconds = {(EXACT, count): ms / 1000 for count, ms in {1: 10, 2: 10.5, 4: 11, 8: 17, 16: 31}.items()}
    (times := CallTimes(32)).seed(Profile("node", Hardware("node"), seconds, has_floor=has_floor))
    assert times.room(EXACT, 1) == room
