"""A real model's logits for known images, found from a few of their pixels."""

from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np

from gcc_ray.codes.base import Array as Array

# An image's key is a grid of so many pixels each way.
GRID = 4


def keys_of(images: Array) -> Array:
    """(images, channels, side, side) -> (images, channels, GRID, GRID)."""
    step = images.shape[-1] // GRID
    return images[..., step // 2 :: step, step // 2 :: step]


class Table:
    """By the length of an image's side: `keys` on the scale from 0 to 255, and `logits` (photos, classes).

    `in_half` has the logits in half precision, if those differ.
    """

    def __init__(
        self,
        keys: Mapping[int, Array],
        logits: Mapping[int, Array],
        in_half: Mapping[int, Array] | None = None,
    ) -> None:
        self._keys = {side: rows.reshape(len(rows), -1).astype(np.float32) for side, rows in keys.items()}
        self._halves = {side: np.square(rows).sum(axis=1) / 2 for side, rows in self._keys.items()}
        self._logits, self._in_half = logits, in_half or logits

    @property
    def truths(self) -> Array:
        """Each photo's class at full size."""
        return np.asarray(self._logits[max(self._logits)].argmax(axis=1))

    def find(self, side: int, keys: Array, half: bool = False) -> Array:
        """The logits of the nearest keys, so rounding does no harm. An unknown size gets the first photo's."""
        if side not in self._keys:
            return self._logits[max(self._logits)][:1].repeat(len(keys), axis=0)
        nearness = keys.reshape(len(keys), -1).astype(np.float32) @ self._keys[side].T - self._halves[side]
        return np.asarray((self._in_half if half else self._logits)[side][nearness.argmax(axis=1)])

    def save(self, path: Path) -> None:
        sides = list(self._keys)
        keys, logits, in_half = (
            [rows[side] for side in sides] for rows in (self._keys, self._logits, self._in_half)
        )
        np.savez(path, sides=sides, keys=keys, logits=logits, in_half=in_half)

    @classmethod
    def load(cls, path: Path) -> Self:
        with np.load(path) as saved:
            sides = saved["sides"].tolist()
            return cls(
                *(dict(zip(sides, saved[name], strict=True)) for name in ("keys", "logits", "in_half"))
            )
