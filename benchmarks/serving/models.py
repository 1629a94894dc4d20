"""The models that the serving benchmarks run. Those that only sleep need no torch, and so start quickly."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, product
from pathlib import Path
from time import perf_counter, sleep

import numpy as np

from benchmarks.reads import signatures
from gcc_ray.codes.base import Array
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.card import ModelCard
from gcc_ray.models.runner.base import Runner
from gcc_ray.models.runner.interruption import Check
from gcc_ray.models.source import ModelSource
from gcc_ray.outputs import Classes
from gcc_ray.tuning.simulation.reads import SHAPE
from gcc_ray.tuning.stragglers import Independent

LAYERS, SLOWDOWN, STRAGGLERS = 16, 10, Independent(0.02)
LEVELS = np.array(list(product(range(10, 252, 11), repeat=3)), np.uint8)


@dataclass(frozen=True)
class Benchmarked:
    """`kind` is emulated, colours, real for ResNet-18, or a model's name, which may go on with @RUNTIME@PRECISION.

    One server's workers share `folder`.
    """

    kind: str
    folder: Path

    def load(self, gpu: bool, threads: int) -> Runner:
        if self.kind == "colours":
            return _Colours()
        number = self._enrol()
        if self.kind == "emulated":
            return _Accelerator(self.folder, number)
        name, runtime, precision, *_ = *self.kind.split("@"), "torch", "float32"
        source = ModelSource(
            "resnet18.a1_in1k" if name == "real" else name, precision=precision, runtime=runtime
        )
        return source.load(gpu, threads)

    def _enrol(self) -> int:
        """Notes this process, so that the benchmark can stop it, under a number of its own."""
        for number in count():
            with suppress(FileExistsError), (self.folder / f"{number}.pid").open("x") as file:
                file.write(str(os.getpid()))
                break
        return number


class _Accelerator(Runner):
    """Sleeps through its layers for a fixed time an image's worth of pixels, and answers from a table of a
    real model's outputs.
    """

    device, sample = "emulated", np.zeros(SHAPE, np.uint8)
    card = ModelCard(
        (Classes(tuple(map(str, range(1000)))),), Preprocessing(resize=235, interpolation="bicubic"), True
    )

    def __init__(self, folder: Path, number: int) -> None:
        table = np.load(folder / "table.npz")
        self._keys, self._outputs, self._service = (
            table["signatures"],
            table["outputs"],
            float(table["service"]),
        )
        self._norms = np.square(self._keys).sum(axis=1)
        self._rng = np.random.default_rng([int(table["seed"]), number])

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        start, seconds = (
            perf_counter(),
            self._service * sum(shard.size for shard in shards) / self.sample.size,
        )
        seconds *= SLOWDOWN if STRAGGLERS.strikes(self._rng) else 1
        for layer in range(LAYERS):
            if check:
                check()
            if (
                layer == LAYERS // 2
            ):  # The look-up stays clear of the service's own work, at a call's two ends.
                rows = [(self._norms - 2 * signatures(x) @ self._keys.T).argmin(axis=1) for x in shards]
            sleep(max(start + seconds * (layer + 1) / LAYERS - perf_counter(), 0))
        return [self._outputs[row].reshape(*x.shape[:-3], -1) for row, x in zip(rows, shards, strict=True)]


class _Colours(Runner):
    """Tells over 10,000 colours apart, so that every request can have an answer of its own. An image
    takes it 100 ms.
    """

    device, sample = "cpu", np.zeros((3, 224, 224), np.uint8)
    card = ModelCard((Classes(tuple(map(str, range(len(LEVELS))))),), Preprocessing(resize=224), True)

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        sleep(0.1 * sum(shard.size for shard in shards) / self.sample.size)
        return [(x[..., None, :, 0, 0] == LEVELS).all(axis=-1).astype(np.float32) for x in shards]
