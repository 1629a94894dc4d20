"""Finds the images in the paths that a user names."""

import os
import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath
from stat import S_ISDIR, S_ISREG

from gcc_ray.errors import ConfigError

EXTENSIONS = re.compile(
    r"\.(avif|bmp|dib|gif|hei[cf]|hif|j2[ck]|jfif|jp[2efx]|jpe?g|mpo|p[bgnp]m|png|tiff?|webp)", re.IGNORECASE
)
# Images that are not read. A back-fill names each as a failure, where it would otherwise be missed in silence.
UNREAD_EXTENSIONS = re.compile(
    r"\.(jxl|jxr|psd|exr|hdr|dcm|fits?|tga|pcx|ico|svg|3fr|arw|cr[23w]|dng|iiq|mrw|nef|nrw|orf|pef|raf|rw2|srw|x3f)",
    re.IGNORECASE,
)
SIGNATURES = re.compile(
    rb"\xff\xd8\xff|\x89PNG|GIF8|II[*+]\0|MM\0[*+]|\0\0\0\x0cjP  |\xff\x4f\xff\x51|P[1-6]\s+(#|\d+\s+\d)"
)
BRANDS = (b"heic", b"heix", b"hevc", b"mif1", b"msf1", b"avif", b"avis", b"WEBP")
# The thumbnails, bins and snapshots of NAS boxes and desktops. Names that begin with a dot are left out too.
SYSTEM_FOLDERS = re.compile(
    r"@(eaDir|Recycle|Recently-Snapshot|__thumb|SynoResource|sharebin|tmp|Transcode)|#(recycle|snapshot)|~snapshot"
    r"|\$RECYCLE\.BIN|RECYCLE[RD]|System Volume Information|__MACOSX|lost\+found|Network Trash Folder"
    r"|Temporary Items|.*\.lrdata",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Unreadable:
    """A folder or a file that may hold images, and cannot be read."""

    path: Path
    cause: str


@dataclass(frozen=True)
class SystemFolder:
    path: Path


@dataclass(frozen=True)
class OtherFile:
    """A file that is no image of a kind that is read."""

    path: Path


def find_images(paths: Iterable[Path]) -> Iterator[Path]:
    """Yields the files that are named, and the readable images in the folders that are."""
    for path in paths:
        if not path.exists():
            raise ConfigError(f"{path} does not exist")
        if path.is_dir():
            yield from (found for found in walk(path) if isinstance(found, Path))
        else:
            yield path


def walk(root: Path) -> Iterator[Path | Unreadable | SystemFolder | OtherFile]:
    """The visible files at any depth that look like images, and what had to be left out.

    Linked folders come last, so that a folder with two names is read by its own. None is read twice, and a link
    to a folder above the root is not followed.
    """
    seen = {_identity(folder) for folder in root.resolve().parents}
    folders, links = [root], deque[Path]()
    while folders or links:
        folder = folders.pop() if folders else links.popleft()
        try:
            if (identity := _identity(folder)) in seen:
                continue
            seen.add(identity)
            names = sorted(name for name in os.listdir(folder) if not name.startswith("."))  # noqa: PTH208
        except OSError as error:
            yield Unreadable(folder, f"cannot read the folder: {error.strerror}")
            continue
        inner = []
        for path in (folder / name for name in names):
            try:
                if not S_ISDIR(mode := path.stat().st_mode):
                    if S_ISREG(mode):
                        yield path if _looks_like_an_image(path) else OtherFile(path)
                elif SYSTEM_FOLDERS.fullmatch(path.name):
                    yield SystemFolder(path)
                elif path.is_symlink():
                    links.append(path)
                else:
                    inner.append(path)
            except OSError as error:
                broken = isinstance(error, FileNotFoundError) and os.path.lexists(path)
                yield Unreadable(
                    path, "it is a broken link" if broken else f"cannot read it: {error.strerror}"
                )
        folders += reversed(inner)


def _identity(folder: Path) -> tuple[int, int]:
    stat = folder.stat()
    return stat.st_dev, stat.st_ino


def _looks_like_an_image(path: Path) -> bool:
    """Whether a file's name or its content is an image's.

    A damaged photo so gets its error, and a misnamed one its answer.
    """
    if EXTENSIONS.fullmatch(path.suffix):
        return True
    with path.open("rb") as file:
        return has_image_signature(file.read(12))


def has_image_extension(path: PurePath) -> bool:
    """Whether a name is an image's, of a kind that is read or not."""
    return bool(EXTENSIONS.fullmatch(path.suffix) or UNREAD_EXTENSIONS.fullmatch(path.suffix))


def has_image_signature(data: bytes) -> bool:
    head = data[:12]
    bitmap = (head[:2], head[6:10]) == (b"BM", bytes(4))
    return bool(SIGNATURES.match(head)) or head[8:] in BRANDS or bitmap
