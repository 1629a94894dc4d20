"""Reads an image that was sent as text: as base64, or as a data URL."""

from contextlib import suppress

import numpy as np
from pybase64 import b64decode

from gcc_ray.errors import GCCRayError, NotAnImageError
from gcc_ray.images.files import has_image_signature

# Each byte's value as a hexadecimal digit, or -1.
DIGITS = np.array([b"0123456789abcdef".find(bytes([byte]).lower()) for byte in range(256)], np.int16)


def from_base64(text: str) -> bytes | GCCRayError:
    """Decodes base64: standard or URL-safe, padded or not, wrapped in lines or not, and bare or in a data URL."""
    with suppress(ValueError):
        return b64decode(text, validate=True)  # The usual form needs none of the copies below.
    data = text.strip().encode(errors="replace")
    if data[:2] in (b"b'", b'b"'):
        return NotAnImageError(
            "this is Python's printed form of bytes; use .decode() on the base64, not str()"
        )
    if data[:5].lower() == b"data:":
        kind, _, data = data.partition(b",")
        # Decoding escapes takes some 50 bytes for each, and base64 needs few.
        if data.count(b"%") < 2**20:
            data = _unquoted(data)
        if not kind.lower().endswith(b";base64"):
            return data
    data = data.translate(bytes.maketrans(b"-_", b"+/"), b" \t\r\n").rstrip(b"=")
    try:
        return b64decode(data + b"=" * (-len(data) % 4), validate=True)
    except ValueError:
        return NotAnImageError("not base64 or a data URL; paths and links are never opened")


def _unquoted(data: bytes) -> bytes:
    """Decodes percent escapes, as `urllib.parse.unquote_to_bytes` does.

    Its loop would take 50 ms over a body that counts as small.
    """
    if b"%" not in data:
        return data
    codes = np.frombuffer(data, np.uint8).copy()
    at = np.flatnonzero(codes[:-2] == ord("%"))
    high, low = DIGITS[codes[at + 1]], DIGITS[codes[at + 2]]
    valid = (high >= 0) & (low >= 0)
    at = at[valid]
    codes[at] = (16 * high + low)[valid]
    return np.delete(codes, np.concatenate([at + 1, at + 2])).tobytes()


def is_base64_of_an_image(data: bytes) -> bool:
    head = from_base64(data[:256].decode("latin-1").translate(dict.fromkeys(map(ord, " \t\r\n")))[:32])
    return isinstance(head, bytes) and has_image_signature(head)


def image_in_text(data: bytes) -> bytes | None:
    """The image, if this is base64 or a data URL of one."""
    if not (data[:64].lstrip()[:5].lower() == b"data:" or is_base64_of_an_image(data)):
        return None
    file = from_base64(data.decode("latin-1"))
    return file if isinstance(file, bytes) else None
