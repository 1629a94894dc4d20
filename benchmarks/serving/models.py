"""The models that the serving benchmarks run. Those that only sleep need no torch, and so start quickly."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, product
from pathlib import Path
from time import perf_counter, sleep

import numpy as np

from gcc_ray.cluster.job import Runner
from gcc_ray.codes.base import Array
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.card import ModelCard
from gcc_ray.models.source import ModelSource
from gcc_ray.tuning.stragglers import Independent

SECONDS, SLOWDOWN, STRAGGLERS = 0.1, 10, Independent(0.02)
LEVELS = np.array(list(product(range(10, 252, 11), repeat=3)), np.uint8)


@dataclass(frozen=True)
class Benchmarked:
    """`kind` is real, emulated or colours. The workers of one server share `folder`."""

    kind: str
    folder: Path

    def load(self, gpu: bool, threads: int) -> Runner:
        if self.kind == "colours":
            return _Colours()
        number = self._enrol()
        return (
            _Accelerator(self.folder, number)
            if self.kind == "emulated"
            else ModelSource("resnet18.a1_in1k").load(gpu, threads)
        )

    def _enrol(self) -> int:
        """Notes this process, so that the benchmark can stop it, under a number of its own."""
        for number in count():
            with suppress(FileExistsError), (self.folder / f"{number}.pid").open("x") as file:
                file.write(str(os.getpid()))
                break
        return number


def signatures(shard: Array) -> Array:
    """A few pixels of each image in a shard: enough to find it in a table."""
    step = shard.shape[-1] // 4
    return shard[..., step // 2 :: step, step // 2 :: step].reshape(-1, 48).astype(np.float32)


class _Accelerator:
    """Takes a fixed time for each image's worth of pixels, and answers from a table of ResNet-18's outputs."""

    device, sample = "emulated", np.zeros((3, 224, 224), np.uint8)
    card = ModelCard(tuple(map(str, range(1000))), Preprocessing(resize=235, interpolation="bicubic"), True)

    def __init__(self, folder: Path, number: int) -> None:
        table = np.load(folder / "table.npz")
        self._keys, self._outputs = table["signatures"], table["outputs"]
        self._norms = np.square(self._keys).sum(axis=1)
        self._rng = np.random.default_rng([int(table["seed"]), number])

    def __call__(self, shards: Sequence[Array]) -> list[Array]:
        seconds = SECONDS * sum(shard.size for shard in shards) / self.sample.size
        until = perf_counter() + seconds * (SLOWDOWN if STRAGGLERS.strikes(self._rng) else 1)
        sleep(seconds / 2)  # The look-up stays clear of the service's own work, at a call's two ends.
        rows = [(self._norms - 2 * signatures(shard) @ self._keys.T).argmin(axis=1) for shard in shards]
        outputs = [self._outputs[row].reshape(*x.shape[:-3], -1) for row, x in zip(rows, shards, strict=True)]
        sleep(max(until - perf_counter(), 0))
        return outputs


class _Colours:
    """Tells over 10,000 colours apart, so that every request can have an answer of its own."""

    device, sample = "cpu", np.zeros((3, 224, 224), np.uint8)
    card = ModelCard(tuple(map(str, range(len(LEVELS)))), Preprocessing(resize=224), True)

    def __call__(self, shards: Sequence[Array]) -> list[Array]:
        sleep(0.01)
        return [(x[..., None, :, 0, 0] == LEVELS).all(axis=-1).astype(np.float32) for x in shards]
