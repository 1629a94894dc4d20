from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.simulation.spot import ARRIVAL, LEAD, SpotSimulation, plenty
from gcc_ray.autoscaling.autoscaler import Autoscaler, Bounds, reason_label
from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError
from gcc_ray.tuning.arrivals import poisson
from gcc_ray.tuning.simulation.reads import Reads, invented_outputs
from gcc_ray.tuning.simulation.world import SCHEMES

BOUNDS = Bounds(2, 20, 60)


def targets(seconds):
    autoscaler = Autoscaler(BOUNDS, 0)
    return [autoscaler.decide(now, usage, ready) for now, (usage, ready) in enumerate(seconds, 1)]


@pytest.mark.parametrize("symptom", ["refused", "late", "recovered"])
def test_each_symptom_grows_the_pool_once_while_nodes_are_on_their_way(symptom):
    wanted = targets([({"requests": 50, "work": 1, symptom: 10}, 4)] * 120)
    assert {target.size for target in wanted} == {5} and reason_label(wanted[-1].reason) == symptom


def test_a_rare_symptom_does_not():
    seconds = [({"requests": 50, "work": 1, "late": at % 10 == 0, "recovered": 1}, 2) for at in range(100)]
    assert set(targets(seconds)) == {(2, "that is the least that it may have")}


def test_a_worker_goes_only_after_it_has_been_needless_for_long_enough():
    sizes = [target.size for target in targets([({"requests": 9, "work": 8}, 10)] * 20 + [({}, 10)] * 80)]
    assert set(sizes[10:80]) == {10} and sizes[-1] == 2


def test_the_pool_does_not_shrink_back_into_a_shortage():
    calm = {"requests": 50, "work": 1}
    wanted = targets([(calm | {"late": 5}, 4)] * 15 + [(calm, 4)] * 10 + [(calm, 5)] * 300)
    assert wanted[-1].size == 5


@given(st.lists(st.tuples(st.integers(0, 99), st.floats(0, 99), st.integers(0, 99), st.integers(0, 30))))
def test_the_size_keeps_to_its_bounds_and_to_each_rise_for_a_while(seconds):
    usage = [({"requests": n, "work": work, "late": min(late, n)}, ready) for n, work, late, ready in seconds]
    sizes = [target.size for target in targets(usage)]
    assert all(2 <= size <= 20 for size in sizes) and sizes[:60] == sorted(sizes[:60])


def test_a_steady_load_settles_on_one_size_and_small_reads_cover_the_wait():
    moments = poisson(12_000, 25, np.random.default_rng(0))
    simulation = SpotSimulation(
        SCHEMES["mosaic"], plenty(32), Bounds(4, 32, 60), Reads(invented_outputs()), 0
    )
    outcome = simulation.outcome(moments)
    assert outcome.result.on_time > 0.98 and 7 <= outcome.sizes[-1] <= 10
    assert sum(a != b for a, b in pairwise(outcome.sizes[LEAD + ARRIVAL + 30 :])) <= 2


def test_the_most_may_not_be_below_the_least():
    with pytest.raises(ConfigError, match=r"--max-workers .* at least --workers, which is 4"):
        Settings.of(workers=4, max_workers=2)
