"""The mosaic code for models that take smaller images: each tile is read on its own."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import Any, Self

import numpy as np

from gcc_ray.codes.base import Array, Decoded, Indices, Read
from gcc_ray.codes.grouped import GroupedCode, resized_centre
from gcc_ray.errors import ConfigError

# The share of each side that a thumbnail shows, by how many such thumbnails have as many pixels as one image.
# Models know objects at the scale that they were trained on, so a closer crop makes up for fewer pixels.
CROPS = {4 / 3: 0.92, 2: 0.85, 3: 0.85, 5.5: 0.75}


@dataclass(frozen=True)
class Thumbnail(Read):
    """A read of an image's centre at a smaller size.

    - `size`: its (height, width).
    - `crop`: the share of each side that it shows.
    """

    size: tuple[int, int]
    crop: float

    @classmethod
    def of(cls, shape: Sequence[int], tiles: float) -> Self:
        """The thumbnail that has about 1 / tiles of the pixels of an image of this shape.

        Its sides go in steps that suit common strides.
        """
        step = 32 if min(shape[-2:]) >= 192 else 1
        height, width = (max(1, round(side / sqrt(tiles) / step)) * step for side in shape[-2:])
        return cls((height, width), CROPS[tiles])

    @cached_property
    def name(self) -> str:
        return "{}x{}".format(*self.size)

    def __call__(self, inputs: Array) -> Array:
        """Shrinks images (..., height, width) to (..., *size)."""
        height, width = inputs.shape[-2:]
        return resized_centre(inputs, (round(height * self.crop), round(width * self.crop)), self.size)


@dataclass(frozen=True, eq=False)
class Thumbnails(GroupedCode):
    """A code whose spare is a stack (m, channels, h, w) of small copies. The spare's output is a stack (m, classes).

    It costs about one evaluation, and recovers any of its images without the others. The shards differ in shape, so
    `encode` gives an array of n arrays, and `decode` takes a list.
    """

    def decode(self, outputs: Any, survivors: Iterable[int]) -> Decoded:
        shards, stacks = self._checked(survivors), [np.atleast_2d(output) for output in outputs]
        sizes = [len(self.groups[shard]) for shard in shards]
        if list(map(len, stacks)) != sizes:
            raise ConfigError(f"these survivors' outputs must have {sizes} rows, one for each image in them")
        padded = [np.resize(stack, (max(sizes), stack.shape[1])) for stack in stacks]
        decoded = super().decode(padded, shards)
        return Decoded(decoded.values[:, 0], decoded.exact, decoded.missing)

    def ladder(self, shape: Sequence[int]) -> Sequence[Thumbnail]:
        rungs = (Thumbnail.of(shape, tiles) for tiles in CROPS)
        return list({rung.size: rung for rung in rungs if rung.size != tuple(shape[-2:])}.values())

    def rung(self, shard: int, shape: Sequence[int]) -> Thumbnail | None:
        tiles = len(self.groups[shard])
        return Thumbnail.of(shape, tiles) if tiles > 1 else None

    def _encode(self, inputs: Array) -> Array:
        return np.fromiter(map(self.sharder(list(inputs)), range(self.n)), object, self.n)

    def _spare(self, images: Array) -> Array:
        return Thumbnail.of(images.shape, len(images))(images)

    def _estimate(self, outputs: Array, survivors: Indices) -> Array:
        values = np.full((self.k, *outputs.shape[1:]), 1 / outputs.shape[-1], outputs.dtype)
        for shard, stack in zip(survivors, outputs, strict=True):
            values[self.groups[shard], 0] = stack[: len(self.groups[shard])]
        return values
