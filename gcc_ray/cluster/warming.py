"""On a GPU, or in a compiled model, the first call at each new shape is slow. No request should make it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from gcc_ray.cluster.batching import Batcher
from gcc_ray.codes.base import Array, Code, Rung


def warm_up(batcher: Batcher, sample: Array, code: Code, rungs: Sequence[Rung], batch: int) -> None:
    """Every kind of shard, in calls of every depth. The deepest go first, and find the limit of memory."""
    for shard in _kinds(sample, code, rungs):
        for depth in range(batch, 0, -1):
            with suppress(Exception):  # A real call would meet the same, and is dealt with then.
                if depth <= (batcher.most or batch):
                    batcher([shard] * depth)


def _kinds(sample: Array, code: Code, rungs: Sequence[Rung]) -> Iterator[Array]:
    yield sample
    yield from (rung(sample) for rung in rungs)
    # A spare may be a stack of small reads, and a short codeword's spares may be other stacks.
    shorter = map(code.resized, range(1, code.k + 1) if rungs else ())
    stacks = {
        (each.rung(shard, sample.shape), each.carries[shard].sum())
        for each in shorter
        for shard in range(each.n)
    }
    yield from (rung(sample[None].repeat(tiles, axis=0)) for rung, tiles in stacks if rung)
