"""The half of a model such as SigLIP or CLIP that reads text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from gcc_ray.codes.base import Array
from gcc_ray.models.batching import few_sizes
from gcc_ray.models.interruption import Check
from gcc_ray.outputs import ZeroShot

# Texts in one pass.
BATCH = 32


@dataclass(frozen=True)
class TextTower:
    """Gives texts' vectors. As a worker's runner, it takes each as an array of its UTF-8.

    If it has `sizes`, every batch is padded to one of those. `excess` gives each text's tokens beyond the model's
    context, which `encode` cuts off.
    """

    encode: Callable[[list[str]], torch.Tensor]
    zero_shot: ZeroShot
    sizes: tuple[int, ...] = ()
    excess: Callable[[list[str]], list[int]] | None = None

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        return list(self.vectors([shard.tobytes().decode() for shard in shards]))

    def warmed_up(self) -> "TextTower":
        """Runs a few batch sizes, and gives a tower that pads to those. A GPU makes a plan for each new shape."""
        padded = replace(self, sizes=few_sizes(BATCH, fewer=True))
        for size in padded.sizes:
            padded.vectors(["a photo"] * size)
        return padded

    @torch.inference_mode()
    def vectors(self, texts: list[str]) -> Array:
        rows = []
        for batch in (texts[at : at + BATCH] for at in range(0, len(texts), BATCH)):
            size = next((size for size in self.sizes if size >= len(batch)), len(batch))
            rows.append(
                self.encode(batch + batch[-1:] * (size - len(batch)))[: len(batch)].float().cpu().numpy()
            )
        return np.concatenate(rows)
