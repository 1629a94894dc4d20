"""The emulated GPUs of one server. They share a folder with the benchmark, which sets their fault through it."""

import fcntl
import json
import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass
from functools import cache
from itertools import count
from mmap import mmap
from pathlib import Path
from random import Random
from time import monotonic, sleep
from typing import Self

from benchmarks.devices import DEVICES, Fault
from benchmarks.race.table import Table

SIDE = 224
# The variable that tells a server's processes their folder.
FOLDER = "RACE_FOLDER"
# The moment from which episodes count, and then a fault's fields.
SWITCH = struct.Struct(f"{1 + len(astuple(Fault()))}d")


@dataclass(frozen=True)
class Setting:
    """What is the same for all contestants. An image is resized to `resize`, and then cropped to `SIDE`."""

    device: str = "T4"
    workers: int = 4
    resize: int = SIDE
    seed: int = 0

    def install(self, folder: Path, table: Table) -> None:
        (folder / "setting.json").write_text(json.dumps(asdict(self)))
        table.save(folder / "table.npz")
        (folder / "fault").touch()
        set_fault(folder, Fault())

    @classmethod
    def installed(cls) -> Self:
        return cls(**json.loads(Path(os.environ[FOLDER], "setting.json").read_text()))


def set_fault(folder: Path, fault: Fault) -> None:
    """From now on. A neighbour comes after half an episode, so two episodes' time sees it come and go."""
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
        self.table = Table.load(folder / "table.npz")
        self._device = DEVICES[setting.device]
        with (folder / "fault").open("r+b") as file:
            self._switch = mmap(file.fileno(), SWITCH.size)
        for self.number in count():
            self._lock = (folder / f"{self.number}.gpu").open("w")
            with suppress(BlockingIOError):
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            self._lock.close()
        self._draws = _draws(Random(f"{setting.seed} {self.number}"))

    def seconds(self, images: int, side: int) -> float:
        """The length of a call that starts now."""
        origin, *fields = SWITCH.unpack(self._switch)
        factor = Fault(*fields).factor(self.number, monotonic() - origin, next(self._draws))
        return factor * self._device.seconds(images * (side / SIDE) ** 2)


@cache
def own_gpu() -> Gpu:
    return Gpu()


def sleep_until(moment: float) -> None:
    if (left := moment - monotonic()) > 0:
        sleep(left)
