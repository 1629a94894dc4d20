"""A real model's outputs for photos, at full size and on every rung, for emulated workers to answer from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from gcc_ray import Thumbnails
from gcc_ray.codes.base import Array, Read
from gcc_ray.scheduling import EXACT

if TYPE_CHECKING:
    from benchmarks.photos import Photos

SHAPE = 3, 224, 224
RUNGS = Thumbnails(2, 3).ladder(SHAPE)
# An emulated read takes its share of the pixels' time.
COSTS = {EXACT: 1.0} | {rung.name: float(np.prod(rung.size) / np.prod(SHAPE[1:])) for rung in RUNGS}


def signatures(shard: Array) -> Array:
    """A few pixels of each image in a shard: enough to find it in a table."""
    step = shard.shape[-1] // 4
    return shard[..., step // 2 :: step, step // 2 :: step].reshape(-1, 48).astype(np.float32)


@dataclass(frozen=True)
class Reads:
    """`outputs` (photos, classes) and `signatures` (photos, 48), by the name of the read.

    `costs` are the reads' times over the exact one's. The model may have `variants`, beside the thumbnails.
    """

    outputs: dict[str, Array]
    signatures: dict[str, Array]
    costs: dict[str, float] = field(default_factory=COSTS.copy)
    variants: Sequence[Read] = ()

    @classmethod
    def of(cls, photos: "Photos", files: Sequence[Path]) -> Self:
        pixels = photos.pixels(list(files))
        shards = {EXACT: list(pixels)} | {rung.name: list(map(rung, pixels)) for rung in RUNGS}
        outputs = {name: np.array(photos.model(images)) for name, images in shards.items()}
        return cls(outputs, {name: signatures(np.array(images)) for name, images in shards.items()})

    @classmethod
    def invented(cls) -> Self:
        """For simulations that report no agreement: smaller reads have more noise on their logits."""
        rng = np.random.default_rng(0)
        logits = 4 * rng.normal(size=(500, 20))
        noisy = {
            name: np.exp(logits + (1 - cost) * rng.normal(size=logits.shape)) for name, cost in COSTS.items()
        }
        return cls({name: rows / rows.sum(axis=1, keepdims=True) for name, rows in noisy.items()}, {})

    @property
    def truths(self) -> Array:
        return np.asarray(self.outputs[EXACT].argmax(axis=1))

    def agreement(self, read: str) -> float:
        return float(np.mean(self.outputs[read].argmax(axis=1) == self.truths))

    def always(self, read: str) -> "Reads":
        """Those of a model that does this read whenever it is given a whole image."""
        return Reads({EXACT: self.outputs[read]}, {EXACT: self.signatures[EXACT]})

    def save(self, folder: Path, service: float, seed: int, more: Iterable[tuple[Array, Array]] = ()) -> None:
        """For workers that take `service` seconds an image. `more` are other shards, with their outputs."""
        rows = [(self.signatures[name], outputs) for name, outputs in self.outputs.items()]
        keys, outputs = zip(*rows, *((signatures(shard), output) for shard, output in more), strict=True)
        np.savez(
            folder / "table.npz",
            service=service,
            seed=seed,
            signatures=np.vstack(keys),
            outputs=np.vstack(outputs),
        )
