from statistics import multimode

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.control.membership.replica_counts import cells_for
from gcc_ray.control.membership.shares import MISSED_FOR, Losses, number_for, share_of, worth_trading
from gcc_ray.errors import UnavailableError
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.worker.lease import Lease


@given(st.integers(1, 200), st.integers(0, 2000), st.just("auto") | st.integers(1, 300), st.booleans())
def test_the_shares_are_even_and_add_up(cells, workers, coordinators, on_gpus):
    shares = [share_of(rank, cells, workers, coordinators, on_gpus) for rank in range(cells)]
    held = [share for share in shares if share] or [0]
    assert sum(shares) == workers and max(held) - min(held) <= 1 and shares == sorted(shares, reverse=True)
    assert coordinators == "auto" or not workers or len(held) == min(coordinators, cells, workers)


@pytest.mark.parametrize(
    "nodes, demand, cells",
    [
        ([{"CPU": 2}], Demand(4), [1]),
        ([{"CPU": 2, "GPU": 8}], Demand(), [1]),
        ([{"CPU": 48, "GPU": 4}], Demand(), [1]),
        ([{"CPU": 96, "GPU": 8}], Demand(), [2]),
        ([{"CPU": 96, "GPU": 8}], Demand(2), [1]),
        ([{"CPU": 96, "GPU": 8}], Demand(gpus=0.5), [5]),
        ([{"CPU": 96, "GPU": 1}], Demand(gpus=0.1), [1]),
        ([{"CPU": 32}], Demand(), [1]),
        ([{"CPU": 128}], Demand(), [4]),
        ([{"CPU": 128}], Demand(4), [1]),
        ([{"CPU": 64}, {"CPU": 96, "GPU": 16}, {"CPU": 4, "GPU": 1}], Demand(), [1, 5, 1]),
        ([{}], Demand(), [1]),
    ],
)
def test_a_node_gets_the_cells_that_its_workers_need_and_its_cores_allow(nodes, demand, cells):
    assert cells_for(nodes, demand) == cells


@given(st.integers(1, 256), st.integers(0, 16), st.integers(1, 9), st.just("auto") | st.integers(1, 200))
def test_where_nodes_get_more_cells_each_coordinates_three_workers(cores, gpus, count, workers):
    nodes = [{"CPU": cores, "GPU": gpus}] * count
    cells, size = sum(cells_for(nodes, Demand(workers))), Demand(workers).settled(nodes).size(nodes)
    assert cells == count or all(
        share_of(rank, cells, size, "auto", bool(gpus)) >= 3 for rank in range(cells)
    )


def test_cells_that_all_begin_with_one_number_end_with_one_each():
    numbers = [0] * 6
    for _ in numbers:
        numbers = [number_for(own, numbers[:at], numbers[at + 1 :]) for at, own in enumerate(numbers)]
    assert sorted(numbers) == list(range(6))


def test_lost_workers_are_counted_until_they_return_or_for_an_hour():
    losses, counts = Losses(), []
    for now, size in (0, 6), (1, 1), (2, 4), (MISSED_FOR + 1, 4):
        losses.note(size, now)
        counts.append(losses.count)
    assert counts == [0, 5, 2, 0]


def test_a_worker_obeys_only_its_holder(monkeypatch):
    monkeypatch.setattr(Lease, "_count_down", lambda _: None)
    lease = Lease("a")
    assert not lease.claim("b", living=["a"]) and lease.claim("b", living=[])
    with pytest.raises(UnavailableError), lease.serving("a"):
        pass
    assert not lease.release("a", for_good=True) and lease.release("b", for_good=False)
    assert lease.claim("a", living=["b"])


@given(*[st.lists(st.sampled_from("abc"), max_size=5)] * 2)
def test_a_trade_spreads_one_cell_over_two_nodes_and_never_confines_the_other_to_one(own, other):
    if not worth_trading(own, other):
        assert len(set(own)) != 1 or min(len(own), len(other)) < 2 or own[0] in multimode(other)
        return
    for given_up in multimode(other):
        kept = other.copy()
        kept.remove(given_up)
        assert len({*own[1:], given_up}) == 2 <= len({*kept, own[0]})
