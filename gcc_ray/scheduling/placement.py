"""Keeps apart the pieces that stand in for one another: in different calls, and on different nodes."""

from collections.abc import Iterable, Sequence
from itertools import islice

from gcc_ray.scheduling.records import Piece, Worker

# Free workers to choose from. Looking at all would cost more the larger the pool.
CHOICE = 64


def hand_of(pieces: Sequence[Piece], depth: int, pool: int) -> list[Piece]:
    """The first piece, and up to `depth` in all.

    One that would join a neighbour is left for the next worker, if a `pool` of that many has one.
    """
    hand: list[Piece] = []
    for apart in True, False:
        for piece in pieces:
            if len(hand) == depth:
                return hand
            neighbours = _neighbours(piece)
            joins = any(other.codeword is piece.codeword and other.shard in neighbours for other in hand)
            if piece not in hand and not (joins and (apart or pool > len(neighbours))):
                hand.append(piece)
    return hand


def place(hand: Sequence[Piece], workers: Iterable[Worker]) -> Worker:
    """The first of the workers whose node holds the fewest of the hand's neighbours and earlier tries."""
    nodes: list[str] = []
    for piece in hand:
        neighbours = _neighbours(piece)
        for item in piece.mates or piece.items:
            near = (call for other, call in item.reads if other.shard in neighbours or item in piece.items)
            nodes += (call.worker.profile.node for call in near)
    best: tuple[int, Worker] | None = None
    for worker in islice(workers, CHOICE):
        shared = nodes.count(worker.profile.node)
        if not shared:
            return worker
        if best is None or shared < best[0]:
            best = shared, worker
    assert best
    return best[1]


def _neighbours(piece: Piece) -> list[int]:
    return [] if piece.shard is None else piece.codeword.layout.neighbours[piece.shard]
