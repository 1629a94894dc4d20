"""Reads by a cheaper twin of the model."""

from collections.abc import Sequence

from gcc_ray.codes.base import Read, VariantRead
from gcc_ray.codes.thumbnails import Thumbnails

TWIN = "twin"


def twin_read(thumbnail: Read | None = None) -> Read:
    """The twin's read of the input itself, or of a thumbnail of it. A twin is made to agree, so it ranks highest."""
    return VariantRead(TWIN, rank=2, change=thumbnail)


def twin_reads(shape: Sequence[int]) -> list[Read]:
    return [twin_read(), *map(twin_read, Thumbnails(2, 3).ladder(shape))]
