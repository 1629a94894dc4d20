"""The model of `tests.colours` in NumPy, with faults that a test can switch on, for tests that start many workers.

Importing torch is over half of a worker's start. A service that is started with `ENVIRONMENT` takes names such as
`tests.light:model`, and loads any other name as usual. Only the loader and the network differ from a real model's.
"""

import os
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from safetensors import safe_open

from gcc_ray.models.card import ModelCard
from gcc_ray.models.source import ModelSource
from gcc_ray.outputs import Classes
from tests.cluster.sleeper import Sleeper
from tests.colours import LAYERS, LEVELS, POISONS, read_flag

# Ray runs this hook in each process that it starts. It is how Ray itself passes on a `worker_process_setup_hook`.
ENVIRONMENT = {
    "__RAY_WORKER_PROCESS_SETUP_HOOK_ENV_VAR": "tests.light.install",
    "PYTHONPATH": str(Path(__file__).parent.parent),
}
# The same model as a file. A reload would load a factory again, whether or not anything has changed.
FILE = str(Path(__file__).with_name("model.light"))
# Each model's seconds for an image's worth of pixels.
SECONDS = {FILE: 0.02, "tests.light:model": 0.02, "tests.light:slow_model": 0.5}


def install():
    usual = ModelSource.load

    def load(source, gpu=False, threads=None):
        return (
            _load(source) if source.name.startswith(("tests.light:", FILE)) else usual(source, gpu, threads)
        )

    ModelSource.load = load


def _load(source):
    """Its weights, if it is given any, say by how many classes it moves each answer. It notes its GPU in a file."""
    if read_flag("cannot-load"):
        raise OSError("the weights are on a disk that is gone")
    if (gpu := os.environ.get("CUDA_VISIBLE_DEVICES")) and (folder := os.environ.get("TEST_FAULTS")):
        Path(folder, f"{os.getpid()}.gpu").write_text(gpu)
    shift = 0
    if source.weights:
        with safe_open(source.path(source.weights), "numpy") as weights:
            shift = int(weights.get_tensor("shift"))
    labels = tuple(f"colour {index}" for index in range(len(LEVELS)))
    card = replace(Sleeper.card, outputs=(Classes(labels),), network=f"shift {shift}")
    return Colours(SECONDS[source.name], card=card, shift=shift)


@dataclass(frozen=True, kw_only=True)
class Colours(Sleeper):
    card: ModelCard
    shift: int

    def __call__(self, shards, check=None):
        """Its fault is in the file that is named after its process."""
        fault, start = read_flag(str(os.getpid())), time.monotonic()
        images = np.concatenate([shard.mean((-2, -1)).reshape(-1, 3) for shard in shards])
        total = 0.005 + self.seconds * sum(shard.size for shard in shards) / self.sample.size
        if fault == "slow":
            total *= 15
        for layer in range(1, LAYERS + 1):
            if check:
                check()
            time.sleep(max(start + total * layer / LAYERS - time.monotonic(), 0))
        if fault == "raise":
            raise RuntimeError("the device fell off the bus")
        if fault == "memory" or (fault == "little memory" and len(images) > 2):
            np.empty(2**60, np.uint8)
        if _shows("exit", images).any():
            os._exit(1)
        if _shows("raise", images).any():
            raise ValueError("too red")
        shift = self.shift + 1 if fault == "wrong" else self.shift
        outputs = [np.roll(scores, shift, -1) for scores in Sleeper(0)(shards)]
        for shard, scores in zip(shards, outputs, strict=True):
            scores[_shows("nan", shard.mean((-2, -1))) | (fault == "nan")] = np.nan
        return outputs


def _shows(poison, colours):
    return np.abs(colours - POISONS[poison]).max(-1) < 1
