"""The baselines, whose shards are plain copies of the inputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gcc_ray.codes.base import Array, Code, Indices, Mask


@dataclass(frozen=True, eq=False)
class Replication(Code):
    """A code whose shard j is a copy of input j mod k."""

    @cached_property
    def sources(self) -> Indices:
        return np.arange(self.n) % self.k

    @cached_property
    def carries(self) -> Mask:
        return np.asarray(self.sources[:, None] == np.arange(self.k))

    def _encode(self, inputs: Array) -> Array:
        return inputs[self.sources]

    def _estimate(self, outputs: Array, survivors: Indices) -> Array:
        return np.repeat(outputs.mean(axis=0, keepdims=True), self.k, axis=0)


class Uncoded(Replication):
    """A code with no spares: each shard is one input."""

    def __init__(self, k: int) -> None:
        super().__init__(k, k)

    def resized(self, k: int) -> Code:
        return Uncoded(k)
