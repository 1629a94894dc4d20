"""Encodes a PIL image or an array without loss. Only a caller who has those needs Pillow and NumPy."""

from io import BytesIO
from typing import Any

from PIL import Image


def encode(image: Any) -> bytes:
    return _lossless(image if isinstance(image, Image.Image) else _from_array(image))


def _lossless(image: Image.Image) -> bytes:
    file, extras = (
        BytesIO(),
        {name: image.info[name] for name in ("icc_profile", "exif") if image.info.get(name)},
    )
    if image.mode in ("CMYK", "LAB", "I", "F"):
        image.save(file, "TIFF", **extras)
    else:
        plain = (
            image
            if image.mode in ("1", "L", "LA", "P", "RGB", "RGBA", "I;16", "I;16B")
            else image.convert("RGBA")
        )
        plain.save(file, "PNG", compress_level=1, **extras)
    return file.getvalue()


def _from_array(given: Any) -> Image.Image:
    import numpy as np

    array = np.asarray(given)
    if array.ndim == 3 and array.shape[-1] > 4 >= array.shape[0]:
        array = array.transpose(1, 2, 0)
    if array.ndim not in (2, 3) or array.dtype.kind not in "buif" or not array.size:
        raise ValueError(
            "an image is a path, bytes, a file, a PIL image, or an array (height, width[, channels])"
        )
    white = 1 if array.dtype.kind in "bf" else 65535 if array.dtype == np.uint16 else 255
    if not 0 <= array.min() <= array.max() <= white:
        raise ValueError(f"its {array.dtype} values must be from 0 to {white}")
    # Deep grey is left for the service to scale, which may know how many of its bits are in use.
    as_it_is = array.dtype == np.uint8 or (white == 65535 and array.shape[2:] in ((), (1,)))
    pixels = array if as_it_is else np.round(array * (255 / white)).astype(np.uint8)
    return Image.fromarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)
