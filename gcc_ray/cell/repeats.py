"""Finds the files that a request holds more than once, so that each is decoded and read only once."""

from collections.abc import Sequence

from gcc_ray.images.decoder import Source

# So many bytes of a file tell it from nearly all others.
SAMPLE = 256


def first_copies(sources: Sequence[Source]) -> list[int]:
    """For each file, the position of the first that equals it.

    It hashes no whole file, which would hold up the event loop.
    """
    if len(sources) == 1:
        return [0]
    seen: dict[tuple[int, bytes], int] = {}
    firsts = list(range(len(sources)))
    for at, source in enumerate(sources):
        if isinstance(source, bytes):
            first = seen.setdefault((len(source), source[:: len(source) // SAMPLE + 1]), at)
            firsts[at] = first if sources[first] == source else at
    return firsts
