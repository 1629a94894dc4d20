"""Finds the images in what a command is given: files, folders, tar shards, and lists of those."""

import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from io import BufferedReader
from pathlib import Path
from typing import cast

from gcc_ray.backfill.input import Input
from gcc_ray.backfill.shards import is_shard, members
from gcc_ray.errors import ConfigError
from gcc_ray.images.files import OtherFile, SystemFolder, Unreadable, has_image_extension, walk

STDIN = Path("-")
# Far more bytes than any path has.
LONGEST_LINE = 2**16


class Inputs:
    """The images in a command's paths and in its list of paths. The path `-` stands for a list on standard input.

    `extensions`, if there are any, choose among a shard's members. These are filled in as the images are read:

    - `left_out`: counts of what may hold images and was passed over, by its description.
    - `containers`: the folders and shards that were given.
    - `empty`: those of them with no image.
    - `unreadable`: the files, folders and shards that could not be read.
    """

    def __init__(self, paths: Sequence[Path], list_file: Path | None, extensions: Iterable[str] = ()) -> None:
        self.named = [path for path in paths if path != STDIN]
        self._lists = [list_file] if list_file else []
        if STDIN in paths and list_file != STDIN:
            self._lists.append(STDIN)
        self._extensions = {part.strip(" *.").lower() for given in extensions for part in given.split(",")}
        self.left_out = Counter[str]()
        self.containers: list[str] = []
        self.empty: list[str] = []
        self.unreadable: list[str] = []
        if not (self.named or self._lists):
            raise ConfigError("name a file, a folder or a tar shard, or a list of those with --files-from")
        # Among several, a missing file gets an error of its own.
        for path in [*self.named, *self._lists] if len(paths) == 1 else self._lists:
            if path != STDIN and not path.exists():
                raise ConfigError(f"{path} does not exist")

    @property
    def in_bulk(self) -> bool:
        """Whether the input is a folder, a shard or a list, and not only files that were named one by one."""
        return bool(self._lists) or any(path.is_dir() or is_shard(path) for path in self.named)

    def count(self) -> int | None:
        """Counts the images, unless that would use up a pipe or unpack a shard. Raises if there are none."""
        if not all(path.is_file() and path != STDIN for path in self._lists):
            return None
        if any(is_shard(path) and path.suffix != ".tar" for path in self._all_paths()):
            return None
        return sum(1 for _ in self)

    def __iter__(self) -> Iterator[Input]:
        self.left_out, self.containers, self.empty, self.unreadable = Counter(), [], [], []
        any_found = False
        for path in self._all_paths():
            found = False
            for each in self._in(path):
                found = any_found = True
                if not each.state.size:
                    self.unreadable.append(each.path)
                yield each
            if not found:
                self.empty.append(str(path))
        if not any_found:
            raise ConfigError(f"there is no image in {', '.join(map(str, [*self.named, *self._lists]))}")

    def _all_paths(self) -> Iterable[Path]:
        yield from self.named
        for path in self._lists:
            try:
                with nullcontext(sys.stdin.buffer) if path == STDIN else path.open("rb") as file:
                    yield from _listed(cast(BufferedReader, file))
            except OSError as error:
                raise ConfigError(f"cannot read the list {path}: {error.strerror}") from None

    def _in(self, path: Path) -> Iterable[Input]:
        is_folder = os.path.isdir(path)  # noqa: PTH112  # Path's own method raises on a name that is too long.
        if not (is_folder or is_shard(path)):
            return [Input.of_file(path, path.name)]
        self.containers.append(str(path))
        return self._in_folder(path) if is_folder else members(path, self._extensions, self.left_out)

    def _in_folder(self, folder: Path) -> Iterator[Input]:
        for found in walk(folder):
            if isinstance(found, Path):
                yield Input.of_file(found, found.relative_to(folder).as_posix())
            elif isinstance(found, Unreadable):
                yield Input.unreadable(found.path, found.path.relative_to(folder).as_posix(), found.cause)
            elif isinstance(found, SystemFolder):
                self.left_out[f"the system folder {found.path.name}"] += 1
            elif isinstance(found, OtherFile) and has_image_extension(found.path):
                yield Input.of_file(found.path, found.path.relative_to(folder).as_posix())
            elif is_shard(found.path):
                self.left_out["the shards in folders, which are read only if they are named"] += 1


def _listed(file: BufferedReader) -> Iterator[Path]:
    """Yields the paths in a list, which are separated by zero bytes if it has any, and otherwise by line ends."""
    if (head := file.peek(4096)).startswith((b"\xff\xfe", b"\xfe\xff")):
        raise ConfigError("the list of paths is in UTF-16; save it as UTF-8")
    separator, rest = b"\0" if b"\0" in head else b"[\r\n]", b""
    while block := file.read1():
        *entries, rest = re.split(separator, rest + block)
        if len(rest) > LONGEST_LINE:
            raise ConfigError(f"the list of paths has a line of over {LONGEST_LINE >> 10} KiB")
        yield from _paths(entries)
    yield from _paths([rest])


def _paths(entries: Iterable[bytes]) -> Iterator[Path]:
    """Yields the entries that are not blank. Spaces around one count only if a file has them in its name."""
    for entry in entries:
        path = os.fsdecode(entry).removeprefix("\ufeff")
        if path.strip():
            yield Path(path if path == path.strip() or os.path.lexists(path) else path.strip())
