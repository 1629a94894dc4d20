from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.cluster.assignment import Census, assign, choose_workers, spread, workers_by_holder
from gcc_ray.control.membership.division import even_shares
from gcc_ray.ray_runtime.nodes import HEAD, Node

NODES = {"h": Node({HEAD: 1}, ("", 0))} | dict.fromkeys("abc", Node({}, ("", 0)))
NUMBERS = st.sets(st.integers(0, 20))
PLACED = st.dictionaries(st.integers(0, 20), st.sampled_from("habc"))
ASSIGNMENTS = st.dictionaries(st.integers(0, 20), st.sampled_from("wxyz"))


@given(NUMBERS, st.integers(0, 30), NUMBERS, NUMBERS, PLACED)
def test_a_pool_has_its_size_beside_the_draining_and_then_stays_as_it_is(
    earlier, size, listed, draining, node_of
):
    census = Census(listed, node_of, draining, NODES)
    workers = choose_workers(earlier, size, census)
    assert len(workers) == size and not workers & draining
    assert workers <= earlier or workers >= earlier - draining
    assert choose_workers(workers, size, census) == workers


def test_workers_that_exist_are_taken_over_before_any_is_started():
    assert choose_workers([], 2, Census(listed={4, 7})) == {4, 7}
    assert choose_workers([4], 3, Census(listed={0, 4, 7}, draining={0})) == {1, 4, 7}


@given(PLACED, st.integers(0, 20))
def test_shrinking_leaves_at_most_one_node_half_emptied(node_of, size):
    kept = choose_workers(node_of, min(size, len(node_of)), Census(node_of=node_of, nodes=NODES))
    before, after = Counter(node_of.values()), Counter(node_of[number] for number in kept)
    assert sum(after[node] < before[node] for node in after) <= 1
    assert after["h"] == before["h"] or set(after) <= {"h"}


def test_a_pool_that_shrinks_with_the_cluster_stops_no_worker_that_can_still_serve():
    nodes = NODES | {"drained": Node({}, ("", 0), gone_at=60)}
    census = Census(node_of={0: "lost", 2: "drained", 3: "drained", 4: "a"}, nodes=nodes)
    assert choose_workers(range(5), 1, census) == {2, 3, 4}


@given(NUMBERS, ASSIGNMENTS, st.lists(st.sampled_from("wxyz"), min_size=1, unique=True), NUMBERS)
def test_each_coordinator_gets_its_share_and_the_fewest_workers_move(workers, earlier, cells, running):
    shares = even_shares(cells, len(workers), len(cells), False)
    assignment = assign(workers, shares, earlier, running)
    assert assignment.keys() == workers and Counter(assignment.values()) == shares
    had = Counter(earlier.get(number) for number in workers)
    stayed = Counter(cell for number, cell in assignment.items() if earlier.get(number) == cell)
    assert all(stayed[cell] == min(share, had[cell]) for cell, share in shares.items())


def test_a_coordinator_that_gives_workers_up_keeps_those_that_are_running():
    assignment = assign(range(4), {"x": 2, "y": 2}, dict.fromkeys(range(4), "x"), running={1, 3})
    assert workers_by_holder(assignment) == {"x": [1, 3], "y": [0, 2]}


@given(st.lists(st.tuples(st.sampled_from("xyz"), st.sampled_from("abc")), max_size=8))
def test_each_swap_leaves_fewer_coordinators_on_one_node_and_keeps_the_shares(workers):
    def confined(assignment):
        pools = workers_by_holder(assignment).values()
        return sum(len(own) > 1 and len({node_of[number] for number in own}) == 1 for own in pools)

    before = {number: cell for number, (cell, _) in enumerate(workers)}
    node_of = {number: node for number, (_, node) in enumerate(workers)}
    after = spread(before, node_of)
    assert Counter(after.values()) == Counter(before.values())
    assert after == before or confined(after) < confined(before)


def test_two_coordinators_with_a_node_each_get_a_worker_on_both():
    assert spread(dict(enumerate("xxyy")), dict(enumerate("aabb"))) == dict(enumerate("xyyx"))
