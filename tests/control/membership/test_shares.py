import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.control.membership.division import even_shares, number_cells
from gcc_ray.control.membership.replica_counts import cells_for
from gcc_ray.control.membership.scaling import MISSED_FOR, Losses
from gcc_ray.errors import UnavailableError
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.worker.lease import Lease


@given(st.integers(1, 200), st.integers(0, 2000), st.just("auto") | st.integers(1, 300), st.booleans())
def test_the_shares_are_even_and_add_up(cells, workers, coordinators, on_gpus):
    shares = even_shares(range(cells), workers, coordinators, on_gpus)
    held = list(shares.values()) or [0]
    assert sum(held) == workers and max(held) - min(held) <= 1 and list(shares) == list(range(len(shares)))
    assert coordinators == "auto" or len(shares) == min(coordinators, cells, workers)


@pytest.mark.parametrize(
    "workers, on_gpus, coordinators",
    [(8, True, 3), (3, False, 1), (4, False, 2), (23, False, 2), (24, False, 3)],
)
def test_the_default_number_of_coordinators_is_the_documented_one(workers, on_gpus, coordinators):
    assert len(even_shares("abcdef", workers, "auto", on_gpus)) == coordinators


@pytest.mark.parametrize(
    "nodes, demand, cells",
    [
        ([{"CPU": 2}], Demand(4), [1]),
        ([{"CPU": 2, "GPU": 8}], Demand(), [1]),
        ([{"CPU": 48, "GPU": 4}], Demand(), [2]),
        ([{"CPU": 96, "GPU": 8}], Demand(), [3]),
        ([{"CPU": 96, "GPU": 8}], Demand(2), [1]),
        ([{"CPU": 96, "GPU": 8}], Demand(gpus=0.5), [6]),
        ([{"CPU": 96, "GPU": 1}], Demand(gpus=0.1), [1]),
        ([{"CPU": 32}], Demand(), [1]),
        ([{"CPU": 128}], Demand(), [4]),
        ([{"CPU": 128}], Demand(4), [1]),
        ([{"CPU": 64}, {"CPU": 96, "GPU": 16}, {"CPU": 4, "GPU": 1}], Demand(), [1, 6, 1]),
        ([{}], Demand(), [1]),
    ],
)
def test_a_node_gets_the_cells_that_its_workers_need_and_its_cores_allow(nodes, demand, cells):
    assert cells_for(nodes, demand) == cells


@given(st.integers(1, 256), st.integers(0, 16), st.integers(1, 9), st.just("auto") | st.integers(1, 200))
def test_where_nodes_get_more_cells_each_coordinator_has_a_worker_to_hedge_on(cores, gpus, count, workers):
    nodes = [{"CPU": cores, "GPU": gpus}] * count
    cells, size = sum(cells_for(nodes, Demand(workers))), Demand(workers).settled(nodes).size(nodes)
    shares = even_shares(range(cells), size, "auto", bool(gpus))
    assert cells == count or min(shares.values()) >= 2


def test_a_cell_keeps_its_number_and_a_new_one_takes_the_lowest_free():
    assert number_cells("bdce", {"a": 0, "b": 1, "c": 3}) == {"b": 1, "d": 0, "c": 3, "e": 2}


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
