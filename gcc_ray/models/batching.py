"""Runs a call in batches that the device's memory holds, and in shapes that the device knows."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.interruption import Check
from gcc_ray.models.card import ModelCard

# As torch, cuDNN 8 and 9, cuBLAS, ONNX Runtime and Python say it.
OUT_OF_MEMORY = re.compile(
    r"out.?of.?memory|MemoryError|can(no|')t allocate|failed to allocate|ALLOC(ATION)?_FAILED|bad.alloc"
    r"|is smaller than requested bytes",
    re.IGNORECASE,
)

# A call whose inputs are ready, and which has yet to run.
Staged = Callable[[Check | None], list[Array]]


class Runner(Protocol):
    """The function that a worker holds. `sample` is an input on which it is known to work.

    It may also have `stage(shards)`, which gets the inputs ready while another call runs, and returns the
    rest of the call as a function of the check. With `few_shapes`, it is padded to fewer sizes of batch.
    Its `tasks` are its other functions, by name.
    """

    @property
    def sample(self) -> Array: ...

    @property
    def device(self) -> str: ...

    @property
    def card(self) -> ModelCard | None: ...

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]: ...


def out_of_memory(error: Exception) -> bool:
    return bool(OUT_OF_MEMORY.search(f"{type(error).__name__} {error}"))


def few_sizes(largest: int, fewer: bool = False) -> tuple[int, ...]:
    """1, 2, 3, 4, 6, 8, 12, 16, 24, ... and the largest, so that padding is under a third of any batch.

    `fewer` keeps only the powers of two.
    """
    bases = (2,) if fewer else (2, 3)
    sizes = {base << doublings for base in bases for doublings in range(largest.bit_length())}
    return tuple(sorted(size for size in {1, *sizes, largest} if size <= largest))


class Batcher:
    """`most` is how many shards fit at once. It is None until some have not.

    If it has `sizes`, the runner gets only batches of so many images, all of one shape.
    """

    def __init__(self, runner: Runner, sizes: tuple[int, ...] = ()) -> None:
        self.runner, self.sizes = runner, sizes
        self.most: int | None = None

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        return self._run(shards, self._batches(shards), {}, check)

    def stage(self, shards: Sequence[Array]) -> Staged:
        """Has a runner that can do so get the inputs ready. Another call may be running meanwhile."""
        batches, stage = self._batches(shards), getattr(self.runner, "stage", None)
        try:
            staged = {at: stage(batch) for at, (_, batch) in enumerate(batches)} if stage else {}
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
        """None if it does not fit. The next try comes when the traceback no longer holds the tensors."""
        if len(batch) > (self.most or len(batch)):
            return None  # It was staged before the limit was found.
        try:
            return staged(check) if staged else self.runner(batch, check)
        except Exception as error:
            if len(batch) == 1 or not out_of_memory(error):
                raise
        self.sizes = tuple(size for size in self.sizes if size <= len(batch) // 2)
        self.most = max(self.sizes, default=len(batch) // 2)
        return None

    def _batches(self, shards: Sequence[Array]) -> list[tuple[Sequence[int], Sequence[Array]]]:
        """Each with the shard that each of its members comes from."""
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
    """None in place of each that holds NaN or infinity."""
    if not outputs or np.isfinite(np.concatenate(outputs, axis=None)).all():
        return list(outputs)
    return [output if np.isfinite(output).all() else None for output in outputs]
