"""What a simulated model answers, and how long each of its reads takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gcc_ray.codes import Thumbnails
from gcc_ray.codes.base import Array, Read
from gcc_ray.scheduling import EXACT
from gcc_ray.tuning.simulation.world import Device

SHAPE = 3, 224, 224
RUNGS = Thumbnails(2, 3).ladder(SHAPE)
# Unless it has been measured, a read takes its share of the pixels' time.
COSTS = {EXACT: 1.0} | {rung.name: float(np.prod(rung.size) / np.prod(SHAPE[1:])) for rung in RUNGS}


@dataclass(frozen=True)
class Reads:
    """A simulated model.

    - `outputs`: its outputs, of shape (photos, classes), by the name of the read.
    - `costs`: each read's time over the exact one's, or over that of a whole image on its own device.
    - `offered`: the cheap reads that its workers offer.
    - `shape`: the shape of its input.
    - `devices`: the timings of any read that has its own, such as one in half precision, by the read's name.
    """

    outputs: dict[str, Array]
    costs: Mapping[str, float] = field(default_factory=COSTS.copy)
    offered: Sequence[Read] = tuple(RUNGS)
    shape: tuple[int, int, int] = SHAPE
    devices: Mapping[str, Device] = field(default_factory=dict)

    @property
    def truths(self) -> Array:
        return np.asarray(self.outputs[EXACT].argmax(axis=1))

    def agreement(self, read: str) -> float:
        return float(np.mean(self.outputs[read].argmax(axis=1) == self.truths))


def invented_outputs(costs: Mapping[str, float] = COSTS) -> dict[str, Array]:
    """Outputs for a simulation that reports no agreement. Cheaper reads have more noise on their logits."""
    rng = np.random.default_rng(0)
    logits = 4 * rng.normal(size=(500, 20))
    noisy = {
        name: np.exp(logits + (1 - cost) * rng.normal(size=logits.shape)) for name, cost in costs.items()
    }
    return {name: rows / rows.sum(axis=1, keepdims=True) for name, rows in noisy.items()}
