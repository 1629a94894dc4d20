"""The emulated GPU as a user's model: `gcc-ray serve --model benchmarks.race.model:classifier`."""

from time import monotonic

import numpy as np
import torch

from benchmarks.race.emulation import Setting, own_gpu, sleep_until
from benchmarks.race.table import keys_of
from gcc_ray import Classifier, Preprocessing

LAYERS = 16


class Layer(torch.nn.Module):
    def forward(self, end: float) -> None:
        sleep_until(end)


class Network(torch.nn.Module):
    """Its layers share a call's time evenly, so that a call can be cancelled between them."""

    def __init__(self, preprocessing: Preprocessing) -> None:
        super().__init__()
        self.layers = torch.nn.ModuleList(Layer() for _ in range(LAYERS))
        moments = np.array([preprocessing.mean, preprocessing.std], np.float32)
        self._mean, self._std = 255 * moments[..., None, None]

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        start, gpu, side = monotonic(), own_gpu(), batch.shape[-1]
        seconds = gpu.seconds(len(batch), side)
        logits = torch.from_numpy(gpu.table.find(side, keys_of(batch.numpy()) * self._std + self._mean))
        for done, layer in enumerate(self.layers, 1):
            layer(start + seconds * done / LAYERS)
        return logits


def classifier() -> Classifier:
    preprocessing = Preprocessing(resize=Setting.installed().resize)
    return Classifier(Network(preprocessing), preprocessing, any_size=True)
