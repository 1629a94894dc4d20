"""Finds the images in the paths that a user names."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from gcc_ray.errors import ConfigError

EXTENSIONS = re.compile(
    r"\.(avif|bmp|dib|gif|hei[cf]|hif|j2[ck]|jfif|jp[2efx]|jpe?g|mpo|p[bgnp]m|png|tiff?|webp)", re.IGNORECASE
)
SIGNATURES = re.compile(
    rb"\xff\xd8\xff|\x89PNG|GIF8|II[*+]\0|MM\0[*+]|\0\0\0\x0cjP  |\xff\x4f\xff\x51|P[1-6]\s+(#|\d+\s+\d)"
)
BRANDS = (b"heic", b"heix", b"hevc", b"mif1", b"msf1", b"avif", b"avis", b"WEBP")


def find_images(paths: Iterable[Path]) -> Iterator[Path]:
    """Files as they are named, and in folders, at any depth, the visible files that look like images."""
    for path in paths:
        if not path.exists():
            raise ConfigError(f"{path} does not exist")
        if not path.is_dir():
            yield path
        for folder, folders, names in os.walk(path):
            folders[:] = sorted(name for name in folders if not name.startswith("."))
            files = (Path(folder, name) for name in sorted(names) if not name.startswith("."))
            yield from filter(_looks_like_an_image, files)


def _looks_like_an_image(path: Path) -> bool:
    """By name or by content: a damaged photo gets its error, and a misnamed one its answer."""
    if not path.is_file():
        return False
    if EXTENSIONS.fullmatch(path.suffix):
        return True
    try:
        with path.open("rb") as file:
            return has_image_signature(file.read(12))
    except OSError:
        return False


def has_image_signature(data: bytes) -> bool:
    head = data[:12]
    bitmap = (head[:2], head[6:10]) == (b"BM", bytes(4))
    return bool(SIGNATURES.match(head)) or head[8:] in BRANDS or bitmap
