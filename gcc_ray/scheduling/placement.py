"""Deals pieces to idle workers, keeping apart those that stand in for one another."""

from collections.abc import Iterable, Sequence
from itertools import chain, islice

from gcc_ray.scheduling.records import Piece, Worker

# Idle workers to choose from, beyond those needed. Looking at all would cost more the larger the pool.
CHOICE = 64


def place(
    pieces: Sequence[Piece], idle: Iterable[Worker], depth: int, pool: int
) -> dict[Worker, list[Piece]]:
    """Gives each worker at most `depth` pieces, and uses no more workers than that takes.

    A piece that could only join one of its neighbours is left for the next worker, if a `pool` of that
    many has one. Neighbours go to different nodes where they can.
    """
    hands: dict[Worker, list[Piece]] = {}
    dealt: dict[Piece, Worker] = {}
    free = dict.fromkeys(islice(idle, len(pieces) + CHOICE))
    unfilled: dict[Worker, None] = {}
    nodes = len({worker.node for worker in free})
    most = -(-len(pieces) // depth)
    for piece in pieces:
        fresh = free if len(hands) < most else {}
        if not fresh and not unfilled:
            break
        neighbours = piece.round.neighbours(piece.shard)
        holders = (dealt.get(other) or piece.round.holder(other.shard) for other in neighbours)
        near = [worker for worker in holders if worker]
        near_nodes = [worker.node for worker in near] if nodes > 1 else []

        best, lowest = None, (len(near) + 1, 0, 0)
        for worker in chain(fresh, unfilled):
            cost = near.count(worker), near_nodes.count(worker.node), len(hands.get(worker, ()))
            if cost < lowest:
                best, lowest = worker, cost
            if not any(cost):
                break
        if best is None or (lowest[0] and pool > len(neighbours)):
            continue
        dealt[piece] = best
        hands.setdefault(best, []).append(piece)
        free.pop(best, None)
        unfilled[best] = None
        if len(hands[best]) == depth:
            del unfilled[best]
    return hands
