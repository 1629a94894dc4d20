"""Factories for `--model`. BENCHMARK_FOLDER names a folder that the workers of one server share."""

import os
from contextlib import suppress
from itertools import count, product
from pathlib import Path
from time import perf_counter, sleep

import numpy as np
import torch

from gcc_ray import Classifier, Preprocessing
from gcc_ray.tuning.stragglers import Independent

SECONDS, SLOWDOWN, STRAGGLERS = 0.1, 10, Independent(0.02)
RESNET_18 = Preprocessing(resize=235, interpolation="bicubic")
LEVELS = np.array(list(product(range(10, 252, 11), repeat=3)), np.uint8)


def signature(batch: torch.Tensor) -> torch.Tensor:
    """A few pixels of each image: enough to find it in a table."""
    step = batch.shape[-1] // 8
    return batch[..., step // 2 :: step, step // 2 :: step].flatten(1)


class _Accelerator(torch.nn.Module):
    """Takes a fixed time for each image's worth of pixels, and answers from a table of real outputs."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        table = torch.load(folder / "table.pt", mmap=True)
        self._keys, self._logits = table["signatures"], table["logits"]
        self._norms = self._keys.square().sum(dim=1)
        self._rng = np.random.default_rng([table["seed"], _enrol()])

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        seconds = SECONDS * batch[:, 0].numel() / 224**2 * (SLOWDOWN if STRAGGLERS.strikes(self._rng) else 1)
        until = perf_counter() + seconds
        logits: torch.Tensor = self._logits[(self._norms - 2 * signature(batch) @ self._keys.T).argmin(dim=1)]
        sleep(max(until - perf_counter(), 0))
        return logits


def emulated() -> Classifier:
    labels = list(map(str, range(1000)))
    return Classifier(_Accelerator(Path(os.environ["BENCHMARK_FOLDER"])), RESNET_18, labels, any_size=True)


def real() -> Classifier:
    from gcc_ray.models.loading import load_classifier

    _enrol()
    return load_classifier("resnet18.a1_in1k")


class _Colour(torch.nn.Module):
    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        sleep(0.01)
        return -torch.cdist(batch[..., 0, 0] * 255, torch.from_numpy(LEVELS).float())


def colours() -> Classifier:
    """Tells over 10,000 colours apart, so that every request can have an answer of its own."""
    return Classifier(_Colour(), Preprocessing(resize=224, mean=(0, 0, 0), std=(1, 1, 1)), any_size=True)


def _enrol() -> int:
    """Notes this process, so that the benchmark can stop it, under a number of its own."""
    for number in count():
        with (
            suppress(FileExistsError),
            Path(os.environ["BENCHMARK_FOLDER"], f"{number}.pid").open("x") as file,
        ):
            file.write(str(os.getpid()))
            break
    return number
