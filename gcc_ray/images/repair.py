"""Repairs files that hold a whole picture, and that Pillow refuses all the same."""

import re
from collections.abc import Iterator

import simplejpeg

END = b"\xff\xd9"
# Between the segments of a JPEG: not a stuffed 0xFF, a restart marker or padding.
MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")
FRAMES = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}
SCAN = 0xDA
# Segments or chunks to look at. No real file has more, and a body could hold millions.
MAX_SEGMENTS = 100_000


def repaired(data: bytes) -> bytes | None:
    """The file with its fault mended, or None if nothing can be done."""
    if data.startswith(b"\xff\xd8"):
        return data + END if _lacks_only_its_end(data) else None
    if data.startswith(b"\x89PNG"):
        return _without_text(data)
    return None


def jpeg_segments(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yields each marker's number and content, up to the end marker."""
    at = 2
    for _ in range(MAX_SEGMENTS):
        if not (marker := MARKER.search(data, at)) or marker[0] == END:
            return
        at = marker.end() + max(int.from_bytes(data[marker.end() : marker.end() + 2]), 2)
        yield marker[0][1], data[marker.end() + 2 : at]


def _lacks_only_its_end(data: bytes) -> bool:
    """Whether a JPEG is whole but for its end marker.

    Given an end marker, decoders fill in whatever is missing. So every coefficient of every component must have its
    last scan, and a strict decoder must find the scans whole.
    """
    missing: set[tuple[int, int]] = set()
    for kind, content in jpeg_segments(data):
        if kind in FRAMES:
            missing = {(component, coefficient) for component in content[6:18:3] for coefficient in range(64)}
        elif kind == SCAN and len(content) > 4 and not content[-1] & 15:
            coefficients = range(content[-3], min(content[-2], 63) + 1)
            missing -= {(component, k) for component in content[1:-3:2][:4] for k in coefficients}
    if missing:
        return False
    try:
        colours = "CMYK" if simplejpeg.decode_jpeg_header(data)[2] in ("CMYK", "YCCK") else "GRAY"
        simplejpeg.decode_jpeg(data + END, colours, min_height=1, min_width=1, strict=True)
    except ValueError:
        return False
    return True


def _without_text(data: bytes) -> bytes | None:
    """A PNG without its text chunks.

    Pillow limits how far a PNG's text may swell, and editors keep their whole history there.
    """
    kept, at = [data[:8]], 8
    while at < len(data) and len(kept) < MAX_SEGMENTS:
        end = at + 12 + int.from_bytes(data[at : at + 4])
        kept.append(b"" if data[at + 4 : at + 8] in (b"iTXt", b"zTXt", b"tEXt") else data[at:end])
        at = end
    return b"".join(kept) + data[at:] if b"" in kept else None
