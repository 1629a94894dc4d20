"""Codes for images in which one spare covers a small group of inputs."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gcc_ray.codes.base import Array, Code, Indices, Mask, precision
from gcc_ray.codes.numerics.linear import bands
from gcc_ray.errors import ConfigError

# With more images in a spare, each is too small to be recognised.
LARGEST_GROUP = 3


@dataclass(frozen=True, eq=False)
class GroupedCode(Code):
    """A code whose spares each cover one group of inputs.

    Shards 0 to k - 1 are the inputs. The spares share the inputs out as evenly as they can. A group of one is a
    plain copy, so from redundancy 2 on this is replication, shard for shard.
    """

    elastic = True

    @cached_property
    def groups(self) -> list[list[int]]:
        """The inputs in each shard."""
        spares = self.n - self.k
        if spares == 0 or spares >= self.k:
            return [[shard % self.k] for shard in range(self.n)]
        covered = np.arange(min(self.k, spares * LARGEST_GROUP))
        return [[i] for i in range(self.k)] + [group.tolist() for group in np.array_split(covered, spares)]

    @cached_property
    def sources(self) -> Indices:
        return np.array([group[0] if len(group) == 1 else -1 for group in self.groups])

    @cached_property
    def carries(self) -> Mask:
        return np.array([np.isin(np.arange(self.k), group) for group in self.groups])

    @cached_property
    def neighbours(self) -> Mask:
        """Marks as neighbours the originals of one group and their spare."""
        overlap = self.carries @ self.carries.T
        return np.asarray((overlap @ overlap) & ~np.eye(self.n, dtype=bool))

    @abstractmethod
    def _spare(self, images: Array) -> Array:
        """Makes one spare shard from a group's images (m, channels, height, width)."""

    def sharder(self, inputs: Sequence[Array]) -> Callable[[int], Array]:
        if inputs[0].ndim != 3 or 0 in inputs[0].shape:
            raise ConfigError(f"each input must be an image (channels, height, width), not {inputs[0].shape}")

        def shard(index: int) -> Array:
            images = np.stack([inputs[i] for i in self.groups[index]])
            return images[0] if len(images) == 1 else self._spare(images)

        return shard


def resized_centre(images: Array, part: tuple[int, int], size: tuple[int, int]) -> Array:
    """Crops images (..., height, width) to their central part and resizes that. Both sizes are (height, width)."""
    top, left = (images.shape[-2] - part[0]) // 2, (images.shape[-1] - part[1]) // 2
    centre = images[..., top : top + part[0], left : left + part[1]]
    if part == size:
        return centre
    rows = np.empty((*centre.shape[:-2], size[0], part[1]), precision(images))
    result, centre = np.empty_like(rows, shape=(*rows.shape[:-1], size[1])), centre.astype(rows.dtype, "C")
    for new, old, weights in _bicubic(part[0], size[0]):
        np.matmul(weights, centre[..., old, :], out=rows[..., new, :])
    for new, old, weights in _bicubic(part[1], size[1]):
        np.matmul(rows[..., old], weights.T, out=result[..., new])
    if images.dtype.kind in "iu":
        result.round(out=result).clip(np.iinfo(images.dtype).min, np.iinfo(images.dtype).max, out=result)
    return np.asarray(result, images.dtype)


@lru_cache(64)
def _bicubic(old: int, new: int) -> list[tuple[slice, slice, Array]]:
    """The bands of the matrix (new, old) that resizes one axis.

    It is Keys's kernel, widened when shrinking so that it does not alias.
    """
    scale = old / new
    x = np.abs(np.arange(old) + 0.5 - (np.arange(new)[:, None] + 0.5) * scale) / max(scale, 1)
    weights = np.where(
        x < 1, (1.5 * x - 2.5) * x**2 + 1, np.where(x < 2, ((2.5 - 0.5 * x) * x - 4) * x + 2, 0)
    )
    return bands(weights / weights.sum(axis=1, keepdims=True), np.dtype(np.float32), 32)
