"""One codeword's arrays: its inputs, the outputs that are back, and what they decode to."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property, lru_cache

import numpy as np

from gcc_ray.codes.base import Array, Code, Decoded


class Layout:
    """A code's structure as plain lists, which are quicker to look into than arrays.

    - `sources`: for each shard, the input that it is a copy of, or -1 if it is a mixture.
    - `carried`: for each shard, the inputs whose pixels it holds.
    - `neighbours`: for each shard, the shards that stand in for it.
    - `original`: for each input that has a copy among the shards, the first such shard.
    - `systematic`: whether every input has an original.
    - `required`: the shards that are always sent.
    - `spares`: the other shards.
    - `mixture`: for each input, the first mixture that holds it.
    """

    def __init__(self, code: Code) -> None:
        self.sources: list[int] = code.sources.tolist()
        self.carried = [np.flatnonzero(row).tolist() for row in code.carries]
        self.neighbours = [np.flatnonzero(row).tolist() for row in code.neighbours]
        self.original = {i: self.sources.index(i) for i in range(code.k) if i in self.sources}
        self.systematic = len(self.original) == code.k
        # Without an original for every input, no shard is optional.
        self.required = list(self.original.values() if self.systematic else range(code.n))
        self.spares = [shard for shard in range(code.n) if shard not in self.required]
        mixtures = [shard for shard in reversed(range(code.n)) if self.sources[shard] < 0]
        self.mixture = {i: shard for shard in mixtures for i in self.carried[shard]}


layout_of = lru_cache(256)(Layout)


class Codeword:
    def __init__(self, code: Code, inputs: Sequence[Array]) -> None:
        self.code, self.inputs, self.layout = code, inputs, layout_of(code)
        self.outputs: dict[int, Array] = {}
        self.has_mixture = self.spared = False
        self._decoded: Decoded | None = None

    @cached_property
    def shard(self) -> Callable[[int], Array]:
        return self.code.sharder(self.inputs)

    def put(self, shard: int, output: Array) -> None:
        self.outputs[shard], self._decoded = output, None
        self.has_mixture |= self.layout.sources[shard] < 0

    def source_of_estimate(self, i: int) -> str:
        """The name of the read that input i is recovered by."""
        shard = self.layout.mixture.get(i)
        rung = None if shard is None else self.code.rung(shard, self.inputs[i].shape)
        return rung.name if rung else self.code.name

    def estimate(self, i: int) -> Array | None:
        """Input i's output as decoded from the shards that are back, or None if they do not suffice."""
        if not self.has_mixture or self.code.missing(self.outputs)[i]:
            return None
        self._decoded = self._decoded or self._decode(self.outputs)
        return np.asarray(self._decoded.values[i])

    def estimate_without_original(self, i: int) -> Array | None:
        others = [shard for shard in self.outputs if self.layout.sources[shard] != i]
        return None if self.code.missing(others)[i] else np.asarray(self._decode(others).values[i])

    def _decode(self, survivors: Collection[int]) -> Decoded:
        return self.code.decode([self.outputs[shard] for shard in survivors], survivors)
