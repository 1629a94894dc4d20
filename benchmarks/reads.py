"""A real model's outputs for photos, at full size and on every rung, for emulated workers to answer from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.scheduling import EXACT
from gcc_ray.tuning.simulation.reads import RUNGS, Reads

if TYPE_CHECKING:
    from benchmarks.photos import Photos


def signatures(shard: Array) -> Array:
    """A few pixels of each image in a shard: enough to find it in a table."""
    step = shard.shape[-1] // 4
    return shard[..., step // 2 :: step, step // 2 :: step].reshape(-1, 48).astype(np.float32)


@dataclass(frozen=True)
class RealReads(Reads):
    """Reads with the `signatures` (photos, 48) by which an emulated worker finds each photo."""

    signatures: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, photos: "Photos", files: Sequence[Path]) -> Self:
        pixels = photos.pixels(list(files))
        shards = {EXACT: list(pixels)} | {rung.name: list(map(rung, pixels)) for rung in RUNGS}
        outputs = {name: np.array(photos.model(images)) for name, images in shards.items()}
        return cls(
            outputs, signatures={name: signatures(np.array(images)) for name, images in shards.items()}
        )

    def always(self, read: str) -> "RealReads":
        """Those of a model that does this read whenever it is given a whole image."""
        return RealReads({EXACT: self.outputs[read]}, signatures={EXACT: self.signatures[EXACT]})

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
