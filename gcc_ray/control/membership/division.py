"""How a model's workers are divided between its cells.

The oldest cell is the leader. It makes the division and puts it in its heartbeat, and each cell holds the workers that
it is given there. If the leader dies or falls silent, the next oldest goes on from the same division.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from math import ceil
from typing import Literal

from gcc_ray.autoscaling.autoscaler import Target
from gcc_ray.cluster.assignment import Assignment

# A pool needs about so many workers before its spares and retries find an idle one.
POOL = 8
# GPUs outrun a cell, so their pools are as small as leaves a hedge a choice of workers.
GPU_POOL = 3
# From so many workers on, a second cell coordinates, so that one freeze never idles them all.
TWO_FROM = 4


@dataclass(frozen=True)
class Division:
    """What the leader has decided.

    - `revision`: grows with every change, so that a leader that was frozen does not bring back an old division.
    - `leader`: the name of the cell that made it.
    - `cells`: the number that labels each cell's counters, by the cell's name.
    - `workers`: the cell that is to hold each worker.
    - `target`: the size of a pool that follows the load, and the reason for it.
    """

    revision: int = 0
    leader: str = ""
    cells: Mapping[str, int] = field(default_factory=dict)
    workers: Assignment = field(default_factory=dict)
    target: Target | None = None


def even_shares(
    cells: Sequence[str], workers: int, coordinators: int | Literal["auto"], on_gpus: bool
) -> dict[str, int]:
    """The number of workers for each cell that coordinates. Those are the first of the `cells`."""
    if coordinators == "auto":
        coordinators = _default_coordinators(workers, on_gpus)
    chosen = cells[: min(coordinators, workers)]
    return {cell: len(range(rank, workers, len(chosen))) for rank, cell in enumerate(chosen)}


def _default_coordinators(workers: int, on_gpus: bool) -> int:
    if on_gpus:
        return ceil(workers / GPU_POOL)
    if workers < TWO_FROM:
        return 1
    return max(workers // POOL, 2)


def number_cells(cells: Sequence[str], earlier: Mapping[str, int]) -> dict[str, int]:
    """Numbers the cells. Each keeps the number that it had, and a new one gets the lowest that is free."""
    taken = {earlier[cell] for cell in cells if cell in earlier}
    free = (number for number in count() if number not in taken)
    return {cell: earlier[cell] if cell in earlier else next(free) for cell in cells}
