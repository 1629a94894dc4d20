"""The half of a model such as SigLIP or CLIP that reads text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from gcc_ray.codes.base import Array
from gcc_ray.errors import ModelError
from gcc_ray.models.runner.base import Runner
from gcc_ray.models.runner.batching import few_sizes
from gcc_ray.models.runner.interruption import Check
from gcc_ray.outputs import ZeroShot
from gcc_ray.text import abridged

# Texts in one pass.
BATCH = 32


@dataclass(frozen=True)
class TextTower(Runner):
    """Gives texts' vectors.

    - `encode`: gives a batch's vectors, and cuts off the tokens beyond the model's context.
    - `excess`: counts those tokens for each text.
    - `sizes`: if there are any, every batch is padded to one of them.
    """

    encode: Callable[[list[str]], torch.Tensor]
    zero_shot: ZeroShot
    excess: Callable[[list[str]], list[int]]
    sizes: tuple[int, ...] = ()

    sample = np.frombuffer(b"a photo", np.uint8)

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        """Runs as a worker's task, on texts in UTF-8. Each row is a text's vector, followed by its excess.

        A long text is no failure here, since only the cell knows whether its caller allows the cut.
        """
        texts = [shard.tobytes().decode() for shard in shards]
        return list(np.column_stack([self._encoded(texts), np.array(self.excess(texts), np.float32)]))

    def vectors(self, texts: list[str]) -> Array:
        """Gives the vectors of the service's own labels. Raises if the model cannot read all of one."""
        for text, excess in zip(texts, self.excess(texts), strict=True):
            if excess:
                raise ModelError(
                    f"{abridged(text)!r} is longer than the model's context by {excess} tokens; "
                    "shorten that label in --labels, or --template"
                )
        return self._encoded(texts)

    def warmed_up(self) -> "TextTower":
        """Runs a few batch sizes, and gives a tower that pads to those. A GPU makes a plan for each new shape."""
        padded = replace(self, sizes=few_sizes(BATCH, fewer=True))
        for size in padded.sizes:
            padded._encoded(["a photo"] * size)
        return padded

    @torch.inference_mode()
    def _encoded(self, texts: list[str]) -> Array:
        rows = []
        for batch in (texts[at : at + BATCH] for at in range(0, len(texts), BATCH)):
            size = next((size for size in self.sizes if size >= len(batch)), len(batch))
            rows.append(
                self.encode(batch + batch[-1:] * (size - len(batch)))[: len(batch)].float().cpu().numpy()
            )
        return np.concatenate(rows)
