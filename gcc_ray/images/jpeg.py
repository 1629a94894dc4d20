"""Reads an ordinary JPEG's header, in a bounded time and in a fraction of Pillow's."""

import re
import struct
from typing import NamedTuple

from PIL import Image

from gcc_ray.images.repair import SCAN

# These limits bound the time that a header takes. No camera or editor exceeds them.
MOST_SEGMENTS = 64
MOST_HEADER_BYTES = 2**18
MOST_TAGS = 256

# The kinds of segment that may come before the first scan.
PROGRESSIVE = 0xC2
FRAMES = 0xC0, 0xC1, PROGRESSIVE  # Baseline, extended and progressive.
TABLES = {0xC4, 0xDB, 0xDD}  # Huffman, quantisation, and the restart interval.
METADATA = {*range(0xE0, 0xF0), 0xFE}  # APP0 to APP15, and a comment.
APP1, APP2 = 0xE1, 0xE2

# How each kind of metadata begins.
EXIF = b"Exif\0\0"
PICTURES = b"MPF\0"
PROFILE = b"ICC_PROFILE\0"
XMP = b"http://ns.adobe.com/xap/1.0/\0"

ORIENTATION = 0x0112  # EXIF's tag.
SHORT = 3  # TIFF's type for 16 bits.
XMP_ORIENTATION = re.compile(rb'tiff:Orientation(?:="|>)([0-9])')
MODES = {1: "L", 3: "RGB", 4: "CMYK"}


class Jpeg(NamedTuple):
    """A JPEG's header. If the file has only `one_scan`, its size bounds the time to decode it."""

    size: tuple[int, int]
    mode: str
    progressive: bool
    one_scan: bool
    orientation: int
    profile: bytes | None

    def decode(self, file: bytes) -> Image.Image:
        """Runs Pillow's own decoder on a file that is not CMYK. Raises `ValueError` if the file is damaged."""
        image = Image.new(self.mode, self.size, None)
        image.frombytes(file, "jpeg", self.mode, "")
        return image


def ordinary_jpeg(file: bytes) -> Jpeg | None:
    """The header of a JPEG. It is None for any other file, and wherever the header is damaged or unusual."""
    try:
        return _header(file) if file.startswith(b"\xff\xd8") else None
    except (LookupError, ValueError, struct.error):
        return None


def _header(file: bytes) -> Jpeg:
    at, frame, tags, xmp, pieces = 2, b"", None, None, list[bytes]()
    for _ in range(MOST_SEGMENTS):
        mark, kind, length = struct.unpack_from(">BBH", file, at)
        if mark != 0xFF or length < 2 or at > MOST_HEADER_BYTES:
            break
        start, at = at + 4, at + 2 + length
        if kind in TABLES:
            continue
        content = file[start:at]
        if kind == SCAN:
            return _described(frame, content[0], _orientation(tags or {}, xmp), _profile(pieces))
        if kind in FRAMES and not frame:
            frame = bytes([kind]) + content
        elif kind == APP1 and content.startswith(EXIF):
            if tags is not None:
                break
            tags = _directory(content[len(EXIF) :])
        elif kind == APP1 and content.startswith(XMP):
            xmp = content
        elif kind == APP2 and content.startswith(PICTURES):
            _directory(content[len(PICTURES) :])  # Pillow reads it if the file turns out to be damaged.
        elif kind == APP2 and content.startswith(PROFILE) and not frame:
            pieces.append(content[len(PROFILE) :])
        elif kind not in METADATA:
            break
    raise ValueError("no ordinary header")


def _described(frame: bytes, in_first_scan: int, orientation: int, profile: bytes | None) -> Jpeg:
    kind, bits, height, width, components = struct.unpack_from(">BBHHB", frame)
    if bits != 8 or not (height and width):
        raise ValueError("no ordinary frame")
    one_scan = kind != PROGRESSIVE and in_first_scan == components
    return Jpeg((width, height), MODES[components], kind == PROGRESSIVE, one_scan, orientation, profile)


def _directory(tiff: bytes) -> dict[int, tuple[int, int, int]]:
    """The first directory of a TIFF structure: each tag's type, its count, and its value if that is one short."""
    order = {b"II*\0": "<", b"MM\0*": ">"}[tiff[:4]]
    (start,) = struct.unpack_from(f"{order}I", tiff, 4)
    (count,) = struct.unpack_from(f"{order}H", tiff, start)
    if count > MOST_TAGS:
        raise ValueError("too many tags")
    entries = struct.iter_unpack(f"{order}HHIH2x", tiff[start + 2 : start + 2 + 12 * count])
    return {tag: (kind, values, short) for tag, kind, values, short in entries}


def _orientation(tags: dict[int, tuple[int, int, int]], xmp: bytes | None) -> int:
    """EXIF's orientation, or else XMP's."""
    if ORIENTATION not in tags:
        return int(found[1]) if xmp and (found := XMP_ORIENTATION.search(xmp)) else 1
    kind, values, orientation = tags[ORIENTATION]
    if (kind, values) != (SHORT, 1):
        raise ValueError("no ordinary orientation")
    return orientation


def _profile(pieces: list[bytes]) -> bytes | None:
    """Joins a colour profile's pieces. Each begins with its number and their count."""
    if any(tuple(piece[:2]) != (number, len(pieces)) for number, piece in enumerate(pieces, 1)):
        raise ValueError("no ordinary profile")
    return b"".join(piece[2:] for piece in pieces) or None
