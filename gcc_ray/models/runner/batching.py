"""Runs a call in batches that the device's memory holds, and in shapes that the device knows."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from time import monotonic

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.models.runner.base import Runner, Staged
from gcc_ray.models.runner.interruption import Check

# As torch, cuDNN 8 and 9, cuBLAS, ONNX Runtime and Python say it.
OUT_OF_MEMORY = re.compile(
    r"out.?of.?memory|MemoryError|can(no|')t allocate|failed to allocate|ALLOC(ATION)?_FAILED|bad.alloc"
    r"|is smaller than requested bytes"
    r"|FIND was unable to find an engine",  # With `cudnn.benchmark`, when no algorithm's workspace fits.
    re.IGNORECASE,
)

# Seconds after which a limit that memory has set is doubled, so that it is 32 again within a minute.
FIRST_WAIT = 8.0
# If memory runs out again within so many seconds of a rise, the wait doubles.
RELAPSE = 60.0
# The wait doubles only up to so many seconds, or a worker would never find memory that a neighbour has freed.
LONGEST_WAIT = 512.0


def out_of_memory(error: Exception) -> bool:
    return bool(OUT_OF_MEMORY.search(f"{type(error).__name__} {error}"))


def few_sizes(largest: int, fewer: bool = False) -> tuple[int, ...]:
    """The batch sizes to pad to: 1, 2, 3, 4, 6, 8, 12, 16, 24, ... and the largest.

    Padding is so under a third of any batch. `fewer` keeps only the powers of two.
    """
    bases = (2,) if fewer else (2, 3)
    sizes = {base << doublings for base in bases for doublings in range(largest.bit_length())}
    return tuple(sorted(size for size in {1, *sizes, largest} if size <= largest))


class Batcher:
    """Splits a call into batches that fit the device's memory.

    - `most`: how many shards fit at once, or None if all have so far. It grows back towards a full batch, since a
      neighbour on the device may have given its memory up.
    - `sizes`: if there are any, every batch is padded to one of them, and its images have one shape.
    - `make_room`: is asked to free memory before a batch is halved, and gives whether it has.
    - `notes`: for the log, on what the runner turned out not to take when it was timed.
    """

    def __init__(self, runner: Runner, sizes: tuple[int, ...] = (), full: int = 32) -> None:
        self.runner, self.sizes = runner, sizes
        self.most: int | None = None
        self.make_room: Callable[[], bool] = lambda: False
        self.notes: list[str] = []
        self._full, self._largest_run = full, 1
        self._wait, self._changed_at, self._rose_at = FIRST_WAIT, -inf, -inf

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        return self._run(shards, self._batches(shards), {}, check)

    def stage(self, shards: Sequence[Array]) -> Staged:
        """Gets a call's inputs ready on the device. Another call may be running meanwhile."""
        batches = self._batches(shards)
        try:
            staged = {at: self.runner.stage(batch) for at, (_, batch) in enumerate(batches)}
        except Exception:  # The call meets the same when it runs, and it is dealt with then.
            staged = {}
        return partial(self._run, shards, batches, staged)

    def _run(
        self,
        shards: Sequence[Array],
        batches: list[tuple[Sequence[int], Sequence[Array]]],
        staged: dict[int, Staged],
        check: Check | None,
    ) -> list[Array]:
        rows: list[list[Array]] = [[] for _ in shards]
        for at, (owners, batch) in enumerate(batches):
            if (outputs := self._try(batch, staged.pop(at, None), check)) is None:
                staged.clear()
                return self(shards, check)
            if len(batches) == 1 and not self.sizes:
                return outputs
            for owner, output in zip(owners, outputs, strict=False):  # The padding has no owner.
                rows[owner].append(output)
        return [
            np.stack(own) if self.sizes and shard.ndim > 3 else own[0]
            for shard, own in zip(shards, rows, strict=True)
        ]

    def _try(self, batch: Sequence[Array], staged: Staged | None, check: Check | None) -> list[Array] | None:
        """Runs one batch, and gives None if it does not fit.

        The caller tries again once the traceback no longer holds the tensors.
        """
        if len(batch) > (self.most or len(batch)):
            return None  # It was staged before the limit was found.
        try:
            outputs = staged(check) if staged else self.runner(batch, check)
        except Exception as error:
            if not out_of_memory(error):
                raise
            if self.make_room():
                return None
            if len(batch) == 1:
                raise
            self._halve(len(batch))
            return None
        self._largest_run = max(self._largest_run, len(batch))
        return outputs

    def _halve(self, failed: int) -> None:
        now = monotonic()
        if now < self._rose_at + RELAPSE:
            self._wait = min(2 * self._wait, LONGEST_WAIT)
        elif self.most is None:
            self._wait = FIRST_WAIT
        self._changed_at, self._rose_at = now, -inf
        self.sizes = tuple(size for size in self.sizes if size <= failed // 2)
        self.most = max(self.sizes, default=failed // 2)

    def regrow(self) -> None:
        """Doubles the limit for each wait that has passed. A model of few shapes gets none that it must compile."""
        ceiling = min(self._largest_run, self._full) if self.runner.few_shapes else self._full
        now = monotonic()
        if not self.most or self.most >= ceiling or now < self._changed_at + self._wait:
            return
        doublings = min(int((now - self._changed_at) / self._wait), ceiling.bit_length())
        most = min(self.most * 2**doublings, ceiling)
        self.most = None if most == self._full else most
        if self.sizes:
            self.sizes = few_sizes(most, self.runner.few_shapes)
        self._changed_at = self._rose_at = now

    def _batches(self, shards: Sequence[Array]) -> list[tuple[Sequence[int], Sequence[Array]]]:
        """Splits shards into batches. Each comes with the index of the shard that each of its members belongs to."""
        if not (sizes := self.sizes):
            step, owners = self.most or len(shards) or 1, range(len(shards))
            return [(owners[at : at + step], shards[at : at + step]) for at in owners[::step]]
        by_shape: dict[tuple[int, ...], list[tuple[int, Array]]] = {}
        for owner, shard in enumerate(shards):
            members = by_shape.setdefault(shard.shape[-3:], [])
            members += [(owner, image) for image in shard] if shard.ndim > 3 else [(owner, shard)]
        batches: list[tuple[Sequence[int], Sequence[Array]]] = []
        for members in by_shape.values():
            for at in range(0, len(members), sizes[-1]):
                whose, images = zip(*members[at : at + sizes[-1]], strict=True)
                size = next(size for size in sizes if size >= len(images))
                batches.append((whose, images + images[-1:] * (size - len(images))))
        return batches


def finite(outputs: list[Array]) -> list[Array | None]:
    """The outputs, with None in place of each that holds NaN or infinity. A record of tensors is checked already."""
    if any(output.dtype.names for output in outputs):
        return [output if output.dtype.names else None for output in outputs]
    if not outputs or np.isfinite(np.concatenate(outputs, axis=None)).all():
        return list(outputs)
    return [output if np.isfinite(output).all() else None for output in outputs]
