"""How cells divide the workers. Each works it out for itself, from the heartbeats that it hears."""

from collections import Counter, deque
from collections.abc import Collection, Sequence
from itertools import count
from math import ceil
from typing import Literal

# A pool needs about so many workers before its spares and retries find an idle one.
POOL = 8
# GPUs outrun a cell, so their pools are as small as leaves a hedge a choice of workers.
GPU_POOL = 3
# From so many workers on, a second cell coordinates, so that one freeze never idles them all.
TWO_FROM = 4
# Seconds for which a worker that the cluster no longer has room for counts as lost.
MISSED_FOR = 3600.0


def share_of(rank: int, cells: int, workers: int, coordinators: int | Literal["auto"], on_gpus: bool) -> int:
    """The number of workers for the cell that is `rank`th in age. The oldest cells coordinate."""
    if coordinators == "auto":
        coordinators = (
            ceil(workers / GPU_POOL) if on_gpus else max(workers // POOL, 1 + (workers >= TWO_FROM))
        )
    coordinators = max(min(coordinators, cells, workers), 1)
    return len(range(rank, workers, coordinators)) if rank < coordinators else 0


def worth_trading(own: Sequence[str], other: Sequence[str]) -> bool:
    """Whether a cell's `own` workers are all on one node, and a swap with the `other` cell would spread them.

    Each would give a worker from a node on which it has the most.
    """
    if len(set(own)) != 1 or min(len(own), len(other)) < 2:
        return False
    return other.count(own[0]) < max(Counter(other).values())


def number_for(own: int, older: Collection[int], taken: Collection[int]) -> int:
    """The number that labels a cell's counters. It keeps its own, unless an older cell has that."""
    return next(n for n in count() if n not in older and n not in taken) if own in older else own


class Losses:
    """Counts the workers that the cluster had room for lately, and has no room for now."""

    def __init__(self) -> None:
        self._peaks: deque[tuple[float, int]] = deque()  # Each is later and lower than the one before.

    def note(self, size: int, now: float) -> None:
        while self._peaks and self._peaks[-1][1] <= size:
            self._peaks.pop()
        self._peaks.append((now, size))
        while self._peaks[0][0] < now - MISSED_FOR:
            self._peaks.popleft()

    @property
    def count(self) -> int:
        return self._peaks[0][1] - self._peaks[-1][1] if self._peaks else 0
