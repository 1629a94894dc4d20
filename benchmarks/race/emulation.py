"""The emulated GPUs of one server. They share a folder with the benchmark, which sets their fault through it."""

import fcntl
import json
import os
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass
from functools import cache
from itertools import count
from mmap import mmap
from pathlib import Path
from random import Random
from time import monotonic, sleep
from typing import Self

from benchmarks.devices import DEVICES
from benchmarks.race.table import Array, Table, keys_of
from gcc_ray import Preprocessing
from gcc_ray.tuning.simulation.world import Device, Fault

# The mean and the deviation of each channel, so that pixels go from -1 to 1.
HALF = 0.5, 0.5, 0.5
# The variable that tells a server's processes their folder.
FOLDER = "RACE_FOLDER"
# The moment from which episodes count, and then a fault's fields.
SWITCH = struct.Struct(f"{1 + len(astuple(Fault()))}d")


@dataclass(frozen=True)
class Model:
    """An emulated model, with a `device`'s timings for images of that `side`, and the `outputs_of` a real one.

    A photo is resized as `Preprocessing` says. Its answer is due in `deadline_ms`. `half` has its timings in mixed
    precision, unless those are the `device`'s already.
    """

    device: Device
    side: int
    resize: int | tuple[int, int]
    outputs_of: str
    deadline_ms: float
    half: Device | None = None


MODELS = {
    "ViT-B": Model(DEVICES["T4, ViT-B/16 at 384"], 384, (384, 384), "google/vit-base-patch16-224", 100),
    "ResNet-50": Model(DEVICES["T4"], 224, 256, "resnet50.a1_in1k", 50, DEVICES["T4, mixed precision"]),
}


@dataclass(frozen=True)
class Setting:
    """What is the same for all contestants. Files that are `sized` need no resizing."""

    model_name: str = "ViT-B"
    sized: bool = False
    workers: int = 4
    seed: int = 0

    @property
    def model(self) -> Model:
        return MODELS[self.model_name]

    @property
    def preprocessing(self) -> Preprocessing:
        side = self.model.side
        return Preprocessing((side, side), side if self.sized else self.model.resize, mean=HALF, std=HALF)

    def install(self, folder: Path, table: Table) -> None:
        (folder / "setting.json").write_text(json.dumps(asdict(self)))
        table.save(folder / "table.npz")
        (folder / "fault").touch()
        set_fault(folder, Fault())

    @classmethod
    def installed(cls) -> Self:
        return cls(**json.loads(Path(os.environ[FOLDER], "setting.json").read_text()))


def set_fault(folder: Path, fault: Fault) -> None:
    """From now on. A neighbour or a freeze comes after half an episode, and again after every two."""
    with (folder / "fault").open("r+b") as file:
        file.write(SWITCH.pack(monotonic() - fault.episode / 2, *astuple(fault)))


def gpus_taken(folder: Path) -> int:
    return len(list(folder.glob("*.gpu")))


def _draws(random: Random) -> Iterator[float]:
    """Uniform from 0 to 1, each percentile once in a hundred, so that no short turn is lucky with its slow calls."""
    while True:
        yield from ((percentile + random.random()) / 100 for percentile in random.sample(range(100), 100))


class Gpu:
    """The first one that no living process has. A worker that is replaced thus gets the same one."""

    def __init__(self) -> None:
        folder, setting = Path(os.environ[FOLDER]), Setting.installed()
        self._table = Table.load(folder / "table.npz")
        self._model = setting.model
        with (folder / "fault").open("r+b") as file:
            self._switch = mmap(file.fileno(), SWITCH.size)
        for self.number in count():
            self._lock = (folder / f"{self.number}.gpu").open("w")
            with suppress(BlockingIOError):
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            self._lock.close()
        self._draws = _draws(Random(f"{setting.seed} {self.number}"))

    def begin(self, images: int, side: int, half: bool = False) -> Callable[[float], float]:
        """Begins a call. Gives a function from a share of that call to the moment at which so much is done."""
        origin, *fields = SWITCH.unpack(self._switch)
        fault, start = Fault(*fields), monotonic() - origin
        factor = fault.factor(self.number, start, next(self._draws))
        device = (self._model.half if half else None) or self._model.device
        seconds = factor * device.seconds(images * (side / self._model.side) ** 2)
        return lambda share: origin + fault.finish(self.number, start, share * seconds)

    def logits(self, batch: Array, half: bool = False) -> Array:
        """The real model's outputs for normalised images (images, 3, side, side)."""
        return self._table.find(batch.shape[-1], (keys_of(batch) + 1) * 127.5, half)


@cache
def own_gpu() -> Gpu:
    return Gpu()


def sleep_until(moment: float) -> None:
    if (left := moment - monotonic()) > 0:
        sleep(left)
