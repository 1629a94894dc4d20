"""Keeps apart the pieces that stand in for one another: in different calls, and on different nodes."""

from collections.abc import Iterable, Sequence
from itertools import islice

from gcc_ray.scheduling.codeword import Codeword
from gcc_ray.scheduling.state import Piece, Worker

# Free workers to choose from. Looking at all would cost more the larger the pool.
CANDIDATES = 64


def apart(pieces: Sequence[Piece], depth: int, pool: int) -> list[Piece]:
    """Picks up to `depth` pieces for one call, beginning with the first.

    A piece that stands in for one already picked is left for another worker, if the `pool` is large enough.
    """
    batch: list[Piece] = []
    taken: set[tuple[Codeword, int | None]] = set()
    for strict in True, False:
        for piece in pieces:
            if len(batch) == depth:
                return batch
            codeword, neighbours = piece.codeword, _neighbours(piece)
            joins = any((codeword, shard) in taken for shard in neighbours)
            if piece not in batch and not (joins and (strict or pool > len(neighbours))):
                batch.append(piece)
                taken.add((codeword, piece.shard))
    return batch


def place(batch: Sequence[Piece], workers: Iterable[Worker]) -> Worker:
    """The first of the workers whose node holds the fewest of the pieces' neighbours and earlier tries."""
    nodes: list[str] = []
    for piece in batch:
        neighbours = _neighbours(piece)
        for item in piece.siblings or piece.items:
            near = (call for other, call in item.reads if other.shard in neighbours or item in piece.items)
            nodes += (call.worker.profile.node for call in near)
    best: tuple[int, Worker] | None = None
    for worker in islice(workers, CANDIDATES):
        shared = nodes.count(worker.profile.node)
        if not shared:
            return worker
        if best is None or shared < best[0]:
            best = shared, worker
    assert best
    return best[1]


def _neighbours(piece: Piece) -> list[int]:
    return [] if piece.shard is None else piece.codeword.layout.neighbours[piece.shard]
