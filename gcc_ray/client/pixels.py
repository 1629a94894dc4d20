"""Encodes a PIL image or an array without loss. Only a caller who has those needs Pillow and NumPy."""

import struct
import zlib
from io import BytesIO
from typing import Any

from PIL import Image

# PNG's numbers for grey, grey with alpha, RGB and RGBA, by their channels.
COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
PNG_MODES = "1", "L", "LA", "P", "RGB", "RGBA", "I;16", "I;16B"
# Pillow's modes that PNG cannot hold, and that would lose something as RGBA.
TIFF_MODES = "CMYK", "LAB", "I", "F"


def encode(image: Any) -> bytes:
    return _lossless(image) if isinstance(image, Image.Image) else _of_array(image)


def _lossless(image: Image.Image) -> bytes:
    file = BytesIO()
    extras = {name: image.info[name] for name in ("icc_profile", "exif") if image.info.get(name)}
    if image.mode in TIFF_MODES:
        image.save(file, "TIFF", **extras)
    else:
        if image.mode not in PNG_MODES:
            image = image.convert("RGBA")
        image.save(file, "PNG", compress_level=1, **extras)
    return file.getvalue()


def _of_array(given: Any) -> bytes:
    import numpy as np

    array = np.asarray(given)
    if array.ndim == 3 and array.shape[-1] > 4 >= array.shape[0]:
        array = array.transpose(1, 2, 0)
    if array.ndim not in (2, 3) or array.dtype.kind not in "buif" or not array.size:
        raise ValueError(
            "an image is a path, bytes, a file, a PIL image, or an array (height, width[, channels])"
        )
    white = 65535 if array.dtype == np.uint16 else 255
    if array.dtype.kind in "bf":
        white = 1
    if not 0 <= array.min() <= array.max() <= white:
        raise ValueError(f"its {array.dtype} values must be from 0 to {white}")
    if array.dtype == np.uint16:
        # The service scales it, since it may know how many bits are in use.
        return _deep_png(np.atleast_3d(array))
    pixels = array if array.dtype == np.uint8 else np.round(array * (255 / white)).astype(np.uint8)
    return _lossless(Image.fromarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels))


def _deep_png(array: Any) -> bytes:
    """Writes an array (height, width, channels) as a PNG of 16 bits. Pillow can write only grey ones."""
    height, width, channels = array.shape
    if channels not in COLOUR_TYPES:
        raise ValueError(f"an image has from 1 to 4 channels, not {channels}")
    unfiltered = b"".join(b"\0" + row.astype(">u2").tobytes() for row in array)
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 16, COLOUR_TYPES[channels], 0, 0, 0),
        b"IDAT" + zlib.compress(unfiltered, 1),
        b"IEND",
    ]
    framed = (
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)
