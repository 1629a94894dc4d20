"""Runs a call in as many parts as the device's memory needs."""

import re
from collections.abc import Sequence

from gcc_ray.cluster.job import Runner
from gcc_ray.codes.base import Array
from gcc_ray.interruption import Check

# As torch, cuDNN, cuBLAS, ONNX Runtime and Python say it.
OUT_OF_MEMORY = re.compile(
    r"out ?of ?memory|MemoryError|can(no|')t allocate|failed to allocate|ALLOC_FAILED|bad.alloc",
    re.IGNORECASE,
)


def out_of_memory(message: str) -> bool:
    return bool(OUT_OF_MEMORY.search(message))


class Batcher:
    """`most` is how many shards fit at once. It is None until some have not."""

    def __init__(self, runner: Runner) -> None:
        self.most: int | None = None
        self._runner = runner

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        outputs: list[Array] = []
        while part := shards[len(outputs) :][: self.most]:
            try:
                outputs += self._runner(part, check)
            except Exception as error:
                if len(part) == 1 or not out_of_memory(f"{type(error).__name__} {error}"):
                    raise
                # The next try comes after this block, when the traceback no longer holds the tensors.
                self.most = len(part) // 2
        return outputs
