"""The emulated GPU as a user's model: `gcc-ray serve --model benchmarks.race.model:classifier`."""

import torch

from benchmarks.race.emulation import Setting, own_gpu, sleep_until
from gcc_ray import Classifier

LAYERS = 16


class Layer(torch.nn.Module):
    def forward(self, end: float) -> None:
        sleep_until(end)


class Network(torch.nn.Module):
    """Its layers share a call's time evenly, so that a call can be cancelled between them."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = torch.nn.ModuleList(Layer() for _ in range(LAYERS))

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        gpu, half = own_gpu(), torch.is_autocast_enabled("cpu")
        done_at = gpu.begin(len(batch), batch.shape[-1], half)
        logits = torch.from_numpy(gpu.logits(batch.numpy(), half))
        for done, layer in enumerate(self.layers, 1):
            layer(done_at(done / LAYERS))
        return logits


def classifier() -> Classifier:
    return Classifier(Network(), Setting.installed().preprocessing, any_size=True)
