"""Reads the images in a tar shard, without unpacking it."""

import tarfile
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from functools import partial
from io import BufferedReader
from lzma import LZMAError
from pathlib import Path, PurePosixPath
from typing import cast

from gcc_ray.backfill.input import Input, read_within
from gcc_ray.backfill.stamps import FileState
from gcc_ray.errors import GCCRayError, UnreadableFileError, one_line
from gcc_ray.images.files import SYSTEM_FOLDERS, has_image_extension, has_image_signature

SHARDS = ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz"
DAMAGE = OSError, EOFError, tarfile.TarError, zlib.error, LZMAError


def is_shard(path: Path) -> bool:
    return path.name.lower().endswith(SHARDS)


def members(shard: Path, extensions: Collection[str], left_out: Counter[str]) -> Iterator[Input]:
    """Yields a shard's images. If there are `extensions`, it yields only those that have one.

    It adds what it passes over to `left_out`. The images get the shard's state, since many tools give all members
    one time.
    """
    taken = Counter[int]()  # By the hashes of their names, which would take ten times the memory.
    try:
        state = FileState.of(shard)
        with tarfile.open(shard, "r:*") as archive:
            while member := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]  # It would keep them all.
                name = _as_unpacked(member.name)
                if system := next((part for part in name.parts[:-1] if SYSTEM_FOLDERS.fullmatch(part)), None):
                    left_out[f"the system folder {system}"] += 1
                elif any(part.startswith(".") for part in name.parts) or not _is_an_image(
                    archive, member, name
                ):
                    continue
                elif extensions and name.name.partition(".")[2].lower() not in extensions:
                    left_out["the members with other extensions"] += 1
                elif member.isfile():
                    own = _numbered(str(name), taken)
                    yield Input(f"{shard}/{own}", own, state, partial(_read, archive, member))
                else:
                    own = _numbered(str(name), taken)
                    cause = "it is a link; pack the shard with tar -h --hard-dereference"
                    yield Input.unreadable(shard / own, own, cause)
            _check_the_end(archive)
    except DAMAGE as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else one_line(error)
        yield Input.unreadable(shard, shard.name, f"cannot read the whole shard: {cause}")


def _as_unpacked(name: str) -> PurePosixPath:
    """A member's name without the `/` and `..` that would lead out of its shard."""
    return PurePosixPath(*(part for part in name.split("/") if part != ".."))


def _numbered(name: str, taken: Counter[int]) -> str:
    """A name that no earlier member has. The second `a.jpg` is `a.jpg.~2~`."""
    taken[hash(name)] += 1
    if taken[hash(name)] == 1:
        return name
    return _numbered(f"{name}.~{taken[hash(name)]}~", taken)


def _is_an_image(archive: tarfile.TarFile, member: tarfile.TarInfo, name: PurePosixPath) -> bool:
    """Whether a member's name or its first bytes are an image's.

    It only peeks, since a step back in a compressed shard would unpack it again from its start.
    """
    if not member.isfile():
        return (member.issym() or member.islnk()) and has_image_extension(name)
    if has_image_extension(name):
        return True
    stream = cast(BufferedReader, archive.fileobj)
    stream.seek(member.offset_data)
    return has_image_signature(stream.peek(12)[: min(member.size, 12)])


def _read(archive: tarfile.TarFile, member: tarfile.TarInfo, most: int) -> bytes | GCCRayError:
    try:
        file = archive.extractfile(member)
        assert file
        return read_within(file, member.size, most)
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
