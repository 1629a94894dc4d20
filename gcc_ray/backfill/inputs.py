"""Finds the images in what a command is given: files, folders, tar shards, and lists of those."""

import os
import sys
import tarfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from io import BufferedReader
from lzma import LZMAError
from pathlib import Path, PurePosixPath
from typing import cast

from gcc_ray.errors import ConfigError, GCCRayError, UnreadableFileError, one_line
from gcc_ray.images.files import (
    EXTENSIONS,
    SYSTEM_FOLDERS,
    SystemFolder,
    Unreadable,
    has_image_signature,
    walk,
)

STDIN = Path("-")
SHARDS = ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz"
DAMAGE = OSError, EOFError, tarfile.TarError, zlib.error, LZMAError


@dataclass(frozen=True)
class Input:
    """One image to send.

    A shard's member has the shard's `path` followed by its own. The `name` is relative to the folder that was given.
    Its `stamp` changes when its file does, and is empty if it cannot be read. A shard's member can be `read` only
    until the next input is taken.
    """

    path: str
    name: str
    stamp: str
    read: Callable[[], bytes | GCCRayError]


class Inputs:
    """Iterates over the images in `paths` and in a `list_file`. The path `-` stands for a list on standard input.

    Once they have been read, `left_out` counts the system folders by name, and `containers` has the folders and
    shards that were given.
    """

    def __init__(self, paths: Sequence[Path], list_file: Path | None) -> None:
        self._paths = [path for path in paths if path != STDIN]
        self._lists = [*filter(None, [list_file]), *[STDIN] * (STDIN in paths and list_file != STDIN)]
        self.left_out, self.containers = Counter[str](), list[str]()
        if not (self._paths or self._lists):
            raise ConfigError("name a file, a folder or a tar shard, or a list of those with --files-from")
        # Among several, a missing file gets an error of its own.
        for path in [*self._paths * (len(paths) == 1), *self._lists]:
            if path != STDIN and not path.exists():
                raise ConfigError(f"{path} does not exist")

    @property
    def in_bulk(self) -> bool:
        """Whether the input is a folder, a shard or a list, and not only files that were named one by one."""
        return bool(self._lists) or any(path.is_dir() or _is_shard(path) for path in self._paths)

    def count(self) -> int | None:
        """Counts the images, unless that would use up a pipe or unpack a shard. Raises if there are none."""
        if not all(path.is_file() and path != STDIN for path in self._lists):
            return None
        if any(_is_shard(path) and path.suffix != ".tar" for path in self._all_paths()):
            return None
        return sum(1 for _ in self)

    def __iter__(self) -> Iterator[Input]:
        self.left_out, self.containers, found = Counter(), [], False
        for path in self._all_paths():
            expand = self._in_folder if os.path.isdir(path) else self._in_shard if _is_shard(path) else None  # noqa: PTH112
            self.containers += [str(path)] * bool(expand)
            for each in expand(path) if expand else [_file(path, path.name)]:
                found = True
                yield each
        if not found:
            raise ConfigError(f"there is no image in {', '.join(map(str, [*self._paths, *self._lists]))}")

    def _all_paths(self) -> Iterable[Path]:
        yield from self._paths
        for path in self._lists:
            try:
                with nullcontext(sys.stdin.buffer) if path == STDIN else path.open("rb") as file:
                    yield from _listed(cast(BufferedReader, file))
            except OSError as error:
                raise ConfigError(f"cannot read the list {path}: {error.strerror}") from None

    def _in_folder(self, folder: Path) -> Iterator[Input]:
        for found in walk(folder):
            if isinstance(found, SystemFolder):
                self.left_out[found.path.name] += 1
            elif isinstance(found, Unreadable):
                yield _unreadable(found.path, found.path.relative_to(folder).as_posix(), found.cause)
            else:
                yield _file(found, found.relative_to(folder).as_posix())

    def _in_shard(self, shard: Path) -> Iterator[Input]:
        """Yields the images in a tar shard.

        They get the shard's time stamp, since many tools give all members one time.
        """
        try:
            stamp = _stamp(shard)
            with tarfile.open(shard, "r:*") as archive:
                while member := archive.next():
                    archive.members.clear()  # type: ignore[attr-defined]  # It would keep them all.
                    name = PurePosixPath(member.name.lstrip("/"))
                    system = next((part for part in name.parts[:-1] if SYSTEM_FOLDERS.fullmatch(part)), None)
                    if system or any(part.startswith(".") for part in name.parts):
                        self.left_out |= Counter(filter(None, [system]))
                    elif member.isfile() and (
                        EXTENSIONS.fullmatch(name.suffix) or _begins_as_an_image(archive, member)
                    ):
                        yield Input(f"{shard}/{name}", str(name), stamp, partial(_member, archive, member))
                    elif (member.issym() or member.islnk()) and EXTENSIONS.fullmatch(name.suffix):
                        yield _unreadable(
                            shard / name,
                            str(name),
                            "it is a link; pack the shard with tar -h --hard-dereference",
                        )
                _check_the_end(archive)
        except DAMAGE as error:
            cause = getattr(error, "strerror", None) or one_line(error)
            yield _unreadable(shard, shard.name, f"cannot read the whole shard: {cause}")


def _listed(file: BufferedReader) -> Iterator[Path]:
    """Yields the paths in a list, which are separated by zero bytes if it has any, and otherwise by line ends."""
    if (head := file.peek(4096)).startswith((b"\xff\xfe", b"\xfe\xff")):
        raise ConfigError("the list of paths is in UTF-16; save it as UTF-8")
    separator, rest = b"\0" if b"\0" in head else b"\n", b""
    while block := file.read1() or (rest and separator):
        *entries, rest = (rest + block).split(separator)
        for entry in entries:
            if path := entry.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n"):
                yield Path(os.fsdecode(path))


def _is_shard(path: Path) -> bool:
    return path.name.lower().endswith(SHARDS)


def _stamp(path: Path) -> str:
    stat = path.stat()
    return f"{stat.st_size}:{stat.st_mtime_ns}"


def _file(path: Path, name: str) -> Input:
    def read() -> bytes | GCCRayError:
        try:
            return path.read_bytes()
        except OSError as error:
            return UnreadableFileError(f"cannot read the file: {error.strerror}")

    try:
        return Input(str(path), name, _stamp(path), read)
    except (OSError, ValueError) as error:
        link = "; links are not fetched" * path.parts[0].endswith(":")
        return _unreadable(path, name, f"cannot read the file: {getattr(error, 'strerror', error)}{link}")


def _unreadable(path: Path, name: str, cause: str) -> Input:
    return Input(str(path), name, "", lambda: UnreadableFileError(cause))


def _begins_as_an_image(archive: tarfile.TarFile, member: tarfile.TarInfo) -> bool:
    """Whether a member's first bytes are an image's.

    It only peeks, since a step back in a compressed shard would unpack it again from its start.
    """
    stream = cast(BufferedReader, archive.fileobj)
    stream.seek(member.offset_data)
    return has_image_signature(stream.peek(12)[: min(member.size, 12)])


def _member(archive: tarfile.TarFile, member: tarfile.TarInfo) -> bytes | GCCRayError:
    try:
        file = archive.extractfile(member)
        assert file
        return file.read()
    except DAMAGE as error:
        return UnreadableFileError(f"cannot read it from its shard: {one_line(error)}")


def _check_the_end(archive: tarfile.TarFile) -> None:
    """Raises unless only zeros follow the last member. Python takes a damaged or missing header for the end."""
    stream = cast(BufferedReader, archive.fileobj)
    ended_well = stream.tell() == archive.offset + tarfile.BLOCKSIZE
    while ended_well and (block := stream.read(2**20)):
        ended_well = not block.strip(b"\0")
    if not ended_well:
        raise tarfile.ReadError("it is cut off or damaged")
