"""The mosaic code for models that take smaller images: each tile is read on its own."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np

from gcc_ray.codes.base import Array, Decoded, Indices
from gcc_ray.codes.grouped import GroupedCode, resized_centre
from gcc_ray.errors import ConfigError

# Models know objects at the scale that they were trained on, so a closer crop makes up for fewer pixels.
CROP = 0.85


def thumbnail_size(size: Sequence[int], tiles: int) -> tuple[int, int]:
    """So that the tiles have about one image's pixels between them, in steps that suit common strides."""
    step = 32 if min(size) >= 192 else 1
    height, width = (max(1, round(side / sqrt(tiles) / step)) * step for side in size)
    return height, width


@dataclass(frozen=True, eq=False)
class Thumbnails(GroupedCode):
    """A spare is a stack (m, channels, h, w) of small copies, and its output a stack (m, classes).

    It costs about one evaluation, and recovers any of its images without the others. The shards differ
    in shape, so `encode` gives an array of n arrays, and `decode` takes a list.
    """

    def decode(self, outputs: Any, survivors: Iterable[int]) -> Decoded:
        shards, stacks = self._checked(survivors), [np.atleast_2d(output) for output in outputs]
        sizes = [len(self.groups[shard]) for shard in shards]
        if list(map(len, stacks)) != sizes:
            raise ConfigError(f"these survivors' outputs must have {sizes} rows, one for each image in them")
        padded = [np.resize(stack, (max(sizes), stack.shape[1])) for stack in stacks]
        decoded = super().decode(padded, shards)
        return Decoded(decoded.values[:, 0], decoded.exact, decoded.missing)

    def _encode(self, inputs: Array) -> Array:
        return np.fromiter(map(self.sharder(list(inputs)), range(self.n)), object, self.n)

    def _spare(self, images: Array) -> Array:
        height, width = size = images.shape[-2:]
        part = round(height * CROP), round(width * CROP)
        return resized_centre(images, part, thumbnail_size(size, len(images)))

    def _estimate(self, outputs: Array, survivors: Indices) -> Array:
        values = np.full((self.k, *outputs.shape[1:]), 1 / outputs.shape[-1], outputs.dtype)
        for shard, stack in zip(survivors, outputs, strict=True):
            values[self.groups[shard], 0] = stack[: len(self.groups[shard])]
        return values
