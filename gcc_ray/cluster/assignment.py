"""Decides which workers a pool has, and which coordinator holds each. It does no I/O.

An assignment maps each worker's number to its coordinator's name. The next one is made from the last, and moves as
few workers as it can, since a worker is idle while it changes hands.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import chain, count, islice

from gcc_ray.ray_runtime.nodes import Node

Assignment = Mapping[int, str]


@dataclass(frozen=True)
class Census:
    """What is known of a pool's workers, by their numbers.

    - `listed`: those whose actors Ray's head lists, whether or not a coordinator holds them.
    - `node_of`: the node of each that a coordinator holds.
    - `draining`: those that their coordinators are about to stop.
    - `nodes`: the cluster's live nodes.
    """

    listed: Collection[int] = ()
    node_of: Mapping[int, str] = field(default_factory=dict)
    draining: Collection[int] = ()
    nodes: Mapping[str, Node] = field(default_factory=dict)


def choose_workers(earlier: Collection[int], size: int, census: Census) -> set[int]:
    """The numbers of the workers that a pool of this size should have.

    A draining worker no longer counts, so its replacement starts at once, under another number.
    """
    workers = set(earlier).difference(census.draining)
    if len(workers) > size:
        return workers - _surplus(workers, size, census)
    taken = workers.union(census.draining)
    existing = sorted(set(census.listed) - taken)
    unused = (number for number in count() if number not in taken and number not in census.listed)
    return workers.union(islice(chain(existing, unused), size - len(workers)))


def _surplus(workers: set[int], size: int, census: Census) -> set[int]:
    """Chooses the workers to remove.

    Those without a live node go first, and then those on the node with the fewest, so that it is emptied and can be
    released. The head's go last, since it can never be released.
    """
    placed = {
        number: census.node_of[number] for number in workers if census.node_of.get(number) in census.nodes
    }
    counts = Counter(placed.values())
    # These serve on until their notice ends. Their coordinators will soon report them as draining.
    noticed = {number for number, node in placed.items() if census.nodes[node].gone_at is not None}

    def order(number: int) -> tuple[bool, int, str, int]:
        if number not in placed:
            return False, 0, "", -number
        node = placed[number]
        return census.nodes[node].is_head, counts[node], node, -number

    staying = sorted(workers - noticed, key=order)
    return set(staying[: max(len(staying) - size, 0)])


def assign(
    workers: Collection[int], shares: Mapping[str, int], earlier: Assignment, running: Collection[int]
) -> Assignment:
    """Gives each worker to a coordinator. Each keeps what it had, up to its share.

    The shares must add up to at least the number of workers.
    """
    had = workers_by_holder({number: earlier[number] for number in workers if number in earlier})
    assignment = {}
    lacking = dict(shares)
    for holder, share in shares.items():
        running_first = sorted(had[holder], key=lambda number: number not in running)
        for number in running_first[:share]:
            assignment[number] = holder
            lacking[holder] -= 1
    for number in sorted(set(workers) - assignment.keys()):
        holder = max(lacking, key=lacking.__getitem__)
        assignment[number] = holder
        lacking[holder] -= 1
    return assignment


def spread(assignment: Assignment, node_of: Mapping[int, str]) -> Assignment:
    """Swaps two workers, if that helps a coordinator whose workers are all on one node.

    Nodes that join one by one cause that, and such workers would all stall together.
    """
    pools = workers_by_holder(assignment)
    for holder, own in pools.items():
        nodes = {node_of.get(number) for number in own}
        if len(own) < 2 or len(nodes) > 1 or None in nodes:
            continue
        for other, theirs in pools.items():
            elsewhere = [number for number in theirs if number in node_of and node_of[number] not in nodes]
            if len(elsewhere) >= 2:  # Or the other would be left with one node.
                return {**assignment, own[-1]: other, elsewhere[-1]: holder}
    return assignment


def workers_by_holder(assignment: Assignment) -> defaultdict[str, list[int]]:
    pools = defaultdict(list)
    for number in sorted(assignment):
        pools[assignment[number]].append(number)
    return pools
