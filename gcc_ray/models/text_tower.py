"""The half of a model such as SigLIP or CLIP that reads text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from gcc_ray.codes.base import Array
from gcc_ray.interruption import Check
from gcc_ray.outputs import ZeroShot

# Texts in one pass.
BATCH = 32


@dataclass(frozen=True)
class TextTower:
    """As a worker's runner, it takes each text as an array of its UTF-8."""

    encode: Callable[[list[str]], torch.Tensor]
    zero_shot: ZeroShot

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        return list(self.vectors([shard.tobytes().decode() for shard in shards]))

    @torch.inference_mode()
    def vectors(self, texts: list[str]) -> Array:
        batches = (self.encode(texts[at : at + BATCH]) for at in range(0, len(texts), BATCH))
        return np.concatenate([batch.float().cpu().numpy() for batch in batches])
