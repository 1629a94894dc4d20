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
    """What a row's process is to do: run the photos in `files` for about so many `seconds`.

    The processes share a private `folder`.
    """

    settings: Settings
    files: Sequence[Path]
    gpu: bool
    folder: Path
    seconds: float


@dataclass(frozen=True)
class Reference:
    """The photos' `pixels`, the names of their `folders`, and plain float32's `outputs` for as many as it had time for.

    Reading one took so many `reading_seconds`, and those that were `skipped` are given with their causes.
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
