"""Codes whose encoder is one matrix, and whose decoder is one matrix for each set of survivors."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gcc_ray.codes.base import Array, Code, Indices, Mask, precision

# A shard with less than this weight on an input mostly shows other inputs.
LEAST_WEIGHT = 0.25
# The matrix's rows in one product. With fewer, BLAS would not reach its speed.
BLOCK_ROWS = 16
# The elements of each input in one product. With more, they would not fit in the processor's cache.
TILE = 4096


@dataclass(frozen=True, eq=False)
class LinearCode(Code):
    @property
    @abstractmethod
    def encoding_matrix(self) -> Array:
        """The matrix (n, k) from inputs to shards."""

    @abstractmethod
    def decoding_matrix(self, survivors: Indices) -> Array:
        """The matrix (k, len(survivors)) from ascending survivors' outputs to the inputs' outputs."""

    @cached_property
    def sources(self) -> Indices:
        matrix = self.encoding_matrix
        heaviest = matrix.argmax(axis=1)
        copies = np.abs(matrix - np.eye(self.k)[heaviest]).max(axis=1) < 1e-12
        return np.where(copies, heaviest, -1)

    @cached_property
    def carries(self) -> Mask:
        originals: Mask = self.sources[:, None] == np.arange(self.k)
        return originals | (self.encoding_matrix >= LEAST_WEIGHT)

    @cached_property
    def neighbours(self) -> Mask:
        """Marks adjacent shards as neighbours, since the error follows the longest run of consecutive losses."""
        return np.eye(self.n, k=1, dtype=bool) | np.eye(self.n, k=-1, dtype=bool)

    def _encode(self, inputs: Array) -> Array:
        shards = product(self._encoder_for(inputs), inputs)
        # An original is its input to the last bit, whatever the matrix rounds to.
        for shard in np.flatnonzero(self.sources >= 0):
            shards[shard] = inputs[self.sources[shard]]
        return shards

    def _encoder_for(self, inputs: Array) -> Array:
        return self.encoding_matrix

    def _estimate(self, outputs: Array, survivors: Indices) -> Array:
        return product(self._decoder(tuple(survivors.tolist())), outputs)

    @cached_property
    def _decoder(self) -> Callable[[tuple[int, ...]], Array]:
        return lru_cache(256)(lambda survivors: self.decoding_matrix(np.array(survivors)))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_decoder"}


def product(matrix: Array, array: Array) -> Array:
    """Multiplies a matrix (r, c) by an array (c, ...), in the array's precision."""
    flat = array.reshape(len(array), -1).astype(precision(array), copy=False)
    result = np.empty((len(matrix), flat.shape[1]), flat.dtype)
    blocks = bands(matrix, flat.dtype, BLOCK_ROWS)
    for tile in (slice(start, start + TILE) for start in range(0, flat.shape[1], TILE)):
        for rows, columns, weights in blocks:
            np.matmul(weights, flat[columns, tile], out=result[rows, tile])
    return result.reshape(len(matrix), *array.shape[1:])


def bands(matrix: Array, dtype: np.dtype[Any], height: int) -> list[tuple[slice, slice, Array]]:
    """Splits a matrix into the blocks (rows, columns, weights) that matter at this precision.

    A nearly full matrix is one block. A spline's weights fall off geometrically, so a large matrix is banded to
    within rounding. Multiplying by the band alone costs O(r) for each element, as the paper's analysis has it, in
    place of O(r c).
    """
    matters = np.abs(matrix) > np.finfo(dtype).eps / 4
    weights, blocks = np.where(matters, matrix, 0).astype(dtype), []
    if matters.mean() > 0.75:
        height = len(matrix)
    for rows in (slice(start, start + height) for start in range(0, len(matrix), height)):
        used = matters[rows].any(axis=0)
        columns = slice(used.argmax(), len(used) - used[::-1].argmax())
        blocks.append((rows, columns, weights[rows, columns]))
    return blocks
