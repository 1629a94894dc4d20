"""Where a row's file is, whatever the working folder and however its path was spelt.

A stored path is absolute, or else relative to its output's folder. A file's *key* is its real folder and its name.
"""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from enum import IntEnum
from functools import lru_cache
from pathlib import Path

from gcc_ray.backfill.shards import is_shard
from gcc_ray.backfill.stamps import FileState, Stamp

# How format 1 spelt out a character in CSV.
SPELT_OUT = re.compile(r"\\(?:[tnr]|x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5}|U0010[0-9a-f]{4})")
# The folders from which a relative path is tried. A shell's pattern can name thousands.
MOST_BASES = 32


class Evidence(IntEnum):
    """How well a path fits an earlier row."""

    NONE = 0
    ITS_FOLDER = 1  # Only its folder is there.
    A_FILE = 2
    CERTAIN = 3  # A file with the row's size and time is there.


class Locations:
    """Turns the paths of a run into stored paths and keys, and finds the files of earlier rows.

    - `folder`: the output's.
    - `named`: the paths that were given to this run.
    """

    def __init__(self, folder: Path, named: Sequence[Path]) -> None:
        self.folder = folder.resolve()
        self.real_path: Callable[[Path | str], str] = lru_cache(4096)(os.path.realpath)
        self._working = Path.cwd()
        self._named = {self.real_path(path) for path in named}
        # Format 1 has paths from a working folder that it does not name, and an output may have been moved.
        above = (base for path in named for base in (_absolute(path, self._working), *path.resolve().parents))
        self._bases = list(dict.fromkeys([self.folder, self._working, *above]))[:MOST_BASES]
        self._relative = self._found = 0

    @property
    def lost(self) -> bool:
        """Whether some earlier rows had relative paths, and none of those led to a folder."""
        return bool(self._relative and not self._found)

    def stored(self, given: str) -> str:
        """The path to store for one that was given to this run."""
        return given if self._working == self.folder else str(_absolute(Path(given), self._working))

    def key(self, stored: str) -> bytes:
        path = self.folder / stored
        return os.fsencode(Path(self.real_path(path.parent), path.name))

    def found_again(self, stored: str, stamp: Stamp, was_at: Path | None = None) -> str:
        """The path to store for an earlier row. `was_at` is where its file was, if that is known."""
        if stamp.format == "2" and Path(stored).is_absolute():
            return stored
        best = max(self._candidates(stored, stamp, was_at), key=lambda found: found[0])
        (evidence, *_), spelling = best
        if not Path(stored).is_absolute():
            self._relative += 1
            if evidence > Evidence.NONE:
                self._found += 1
        return spelling

    def _candidates(
        self, stored: str, stamp: Stamp, was_at: Path | None
    ) -> Iterator[tuple[tuple[Evidence, bool], str]]:
        """Yields the paths that an earlier row may mean, each with its evidence. It stops at one that is certain."""
        places = [Path(stored)] if Path(stored).is_absolute() else [base / stored for base in self._bases]
        for place in filter(None, [*places[:1], was_at, *places[1:]]):
            for path in _spellings(place) if stamp.format == "1" else [place]:
                evidence = _evidence(path, stamp)
                if evidence == Evidence.ITS_FOLDER and stamp.format == "2" and place == places[0]:
                    evidence = (
                        Evidence.A_FILE
                    )  # It has gone from there, and a namesake elsewhere is another file.
                in_named = any(self.real_path(parent) in self._named for parent in path.parents)
                yield (evidence, in_named), self._spelling(path, stored)
                if evidence == Evidence.CERTAIN:
                    return

    def _spelling(self, path: Path, stored: str) -> str:
        if not Path(stored).is_absolute() and path.is_relative_to(self.folder):
            return str(path.relative_to(self.folder))
        return str(_absolute(path, self._working))


def nearest_existing(path: Path) -> Path:
    """A path if it exists, or else the nearest that does above it. For a shard's member that is the shard."""
    return next(each for each in (path, *path.parents) if os.path.lexists(each))


def _absolute(path: Path, working: Path) -> Path:
    """The absolute path without any `..`. Links are kept where that is possible, since the user has chosen them."""
    path = working / path
    if ".." not in path.parts:
        return path
    after_the_last = len(path.parts) - path.parts[::-1].index("..")
    return Path(*path.parts[:after_the_last]).resolve().joinpath(*path.parts[after_the_last:])


def _evidence(path: Path, stamp: Stamp) -> Evidence:
    existing = nearest_existing(path)
    with suppress(OSError):
        if existing.is_file() and (existing == path or is_shard(existing)):
            return Evidence.CERTAIN if stamp.has_size_and_time(FileState.of(existing)) else Evidence.A_FILE
    return Evidence.ITS_FOLDER if existing == path.parent else Evidence.NONE


def _spellings(path: Path) -> Iterator[Path]:
    """Yields the paths that format 1 may have written so.

    Its CSV spelt out unusual spaces and other characters. Its Parquet had `?` for each byte that was not UTF-8.
    """
    if SPELT_OUT.search(str(path)) and not os.path.lexists(path):
        yield Path(SPELT_OUT.sub(lambda found: found[0].encode().decode("unicode_escape"), str(path)))
    yield path
    if "?" in str(path):
        pattern = re.sub(r"[*[]", r"[\g<0>]", str(path.relative_to(path.anchor)))
        matches = Path(path.anchor).glob(pattern)
        yield from (match for match in matches if str(match).encode(errors="replace").decode() == str(path))
