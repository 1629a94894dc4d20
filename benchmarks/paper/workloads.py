"""The functions that the experiments compute."""

import gzip
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import nn

from gcc_ray import Classifier, Preprocessing
from gcc_ray.codes.base import Array
from gcc_ray.models.kinds.classifiers import classifier_runner
from gcc_ray.tuning.trial import Memo, Trial


def smooth(k: int, batches: int, seed: int) -> Trial:
    """f(x) = sin(W x) from 16 dimensions to 8, on normal inputs."""
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=(8, 16)) / 4
    return Trial(lambda xs: [np.sin(weights @ x) for x in xs], rng.normal(size=(batches, k, 16)), seed=seed)


def cubic(k: int, batches: int, seed: int) -> Trial:
    """f(x) = (A x)^3 + (B x)^2 + C x from 100 dimensions to 10, on inputs uniform in (-1, 1)."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, 10, 100)) / 10

    def f(xs: Sequence[Array]) -> list[Array]:
        return [(a @ x) ** 3 + (b @ x) ** 2 + c @ x for x in xs]

    return Trial(f, rng.uniform(-1, 1, (batches, k, 100)), seed=seed)


class Digits:
    """LeNet-5, trained on four fifths of MNIST's test file. The rest is halved, to choose on and to report on."""

    def __init__(self, folder: Path, out: Path, seed: int, epochs: int) -> None:
        images = _read(folder / "t10k-images-idx3-ubyte.gz", 16).reshape(-1, 1, 28, 28)
        self.images = np.pad(images, [(0, 0), (0, 0), (2, 2), (2, 2)])
        self.labels = _read(folder / "t10k-labels-idx1-ubyte.gz", 8).astype(np.int64)
        order = np.random.default_rng(seed).permutation(len(images))
        training, self.choosing, self.reporting = np.split(
            order, [len(order) * 8 // 10, len(order) * 9 // 10]
        )

        torch.manual_seed(seed)
        network = nn.Sequential(
            *(
                nn.Conv2d(1, 6, 5),
                nn.ReLU(),
                nn.MaxPool2d(2),
                nn.Conv2d(6, 16, 5),
                nn.ReLU(),
                nn.MaxPool2d(2),
            ),
            *(nn.Flatten(), nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
        )
        weights = out / "cache" / f"lenet-{seed}-{epochs}.pt"
        if not weights.exists():
            _train(network, self.images[training], self.labels[training], epochs)
            weights.parent.mkdir(parents=True, exist_ok=True)
            torch.save(network.state_dict(), weights)
        network.load_state_dict(torch.load(weights))
        self.model = Memo(
            classifier_runner(Classifier(network, Preprocessing((32, 32), 32, mean=(0,), std=(1,))))
        )
        self._seed = seed

    def trial(self, digits: Array, k: int, batches: int) -> Trial:
        chosen = digits[: k * min(batches, len(digits) // k)].reshape(-1, k)
        return Trial(self.model, self.images[chosen], self.labels[chosen], seed=self._seed)


def _read(path: Path, header: int) -> Array:
    return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header)


def _train(network: nn.Module, images: Array, labels: Array, epochs: int) -> None:
    x, y = torch.from_numpy(images) / 255, torch.from_numpy(labels)
    optimiser = torch.optim.Adam(network.parameters(), 2e-3)
    for _ in range(epochs):
        for batch in torch.randperm(len(x)).split(64):
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(x[batch]), y[batch]).backward()
            optimiser.step()
