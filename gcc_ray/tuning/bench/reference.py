"""What the rows' processes are given, and what the first of them leaves for the others."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gcc_ray.codes.base import Array
from gcc_ray.config.settings import Settings
from gcc_ray.models.card import ModelCard


@dataclass(frozen=True)
class RowTask:
    """What a row's process is to do.

    - `files`: the photos to run.
    - `gpu`, `threads`: what a worker would have.
    - `agreement`: the share of answers that a request would ask to match the exact ones.
    - `folder`: a private one, which all of the rows' processes share.
    - `seconds`: about how long to measure for.
    """

    settings: Settings
    files: Sequence[Path]
    gpu: bool
    threads: int
    agreement: float
    folder: Path
    seconds: float


@dataclass(frozen=True)
class Reference:
    """The decoded photos and plain float32's outputs, with which every row is compared.

    - `folders`: the name of each photo's folder, which may be its class.
    - `reading_seconds`: the mean time to decode one photo.
    - `skipped`: the photos that could not be read, each with its cause.
    - `outputs`: for as many of the photos as there was time for.
    """

    card: ModelCard
    pixels: Sequence[Array]
    folders: Sequence[str]
    reading_seconds: float
    skipped: Sequence[str]
    outputs: Sequence[Array] = ()

    @staticmethod
    def exists(folder: Path) -> bool:
        return (folder / "reference").exists()

    @staticmethod
    def load(folder: Path) -> "Reference":
        reference: Reference = pickle.loads((folder / "reference").read_bytes())
        return reference

    def save(self, folder: Path) -> None:
        (folder / "reference").write_bytes(pickle.dumps(self))
