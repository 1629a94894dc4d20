"""Reads by a cheaper twin of the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from gcc_ray.codes.base import Array, Rung
from gcc_ray.codes.thumbnails import Thumbnails

TWIN = "twin"


@dataclass(frozen=True)
class TwinRead:
    """Of the input itself, or of a `thumbnail` of it."""

    thumbnail: Rung | None = None
    auxiliary: ClassVar[bool] = True

    @cached_property
    def name(self) -> str:
        return f"{TWIN} {self.thumbnail.name}" if self.thumbnail else TWIN

    def __call__(self, inputs: Array) -> Array:
        return self.thumbnail(inputs) if self.thumbnail else inputs


def twin_reads(shape: Sequence[int]) -> list[TwinRead]:
    return [TwinRead(), *map(TwinRead, Thumbnails(2, 3).ladder(shape))]
