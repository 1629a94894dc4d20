"""Reads by a cheaper twin of the model."""

from dataclasses import dataclass
from functools import cached_property

from gcc_ray.codes.base import Array, Rung

TWIN = "twin"


@dataclass(frozen=True)
class TwinRead:
    """Of the input itself, or of a `thumbnail` of it."""

    thumbnail: Rung | None = None

    @cached_property
    def name(self) -> str:
        return f"{TWIN} {self.thumbnail.name}" if self.thumbnail else TWIN

    def __call__(self, inputs: Array) -> Array:
        return self.thumbnail(inputs) if self.thumbnail else inputs
