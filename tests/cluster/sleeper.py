"""The model of `tests.colours`, without torch, so that many workers start quickly."""

import time
from dataclasses import dataclass

import numpy as np

from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.card import ModelCard
from gcc_ray.models.runner.base import Runner
from gcc_ray.outputs import Classes
from tests.colours import LEVELS, SIDE


@dataclass(frozen=True)
class Sleeper(Runner):
    """It is its own source, and takes so many seconds for an image's worth of pixels."""

    seconds: float
    device = "cpu"
    sample = np.full((3, SIDE, SIDE), 96, np.uint8)
    card = ModelCard((Classes(tuple(map(str, LEVELS))),), Preprocessing((SIDE, SIDE), SIDE), any_size=True)

    def load(self, gpu, threads):
        return self

    def __call__(self, shards, check=None):
        time.sleep(self.seconds * sum(shard.size for shard in shards) / self.sample.size)
        distances = (np.square(shard.mean((-2, -1))[..., None, :] - LEVELS).sum(-1) for shard in shards)
        weights = (np.exp(-distance / 500) + 1e-9 for distance in distances)
        return [(each / each.sum(-1, keepdims=True)).astype(np.float32) for each in weights]
