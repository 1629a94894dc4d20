"""Turns what a caller passes into files to upload."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from gcc_ray.errors import GCCRayError, NotAnImageError, UnreadableFileError

ImageLike = str | os.PathLike[str] | bytes | bytearray | memoryview | Image.Image | NDArray[Any]

# A request of this size is well within the service's default limits, and within its timeout on a CPU.
MOST_BYTES = 16 * 2**20


@dataclass(frozen=True)
class File:
    name: str
    content: bytes | GCCRayError


def chunks(images: ImageLike | Iterable[ImageLike], most_images: int) -> Iterator[list[File]]:
    """One request's files at a time, read only when their turn comes."""
    single = isinstance(images, str | os.PathLike | bytes | bytearray | memoryview | Image.Image)
    many: Any = [images] if single or getattr(images, "ndim", 4) < 4 else images
    chunk: list[File] = []
    size = 0
    for index, image in enumerate(many):
        file = _file(image, index)
        length = len(file.content) if isinstance(file.content, bytes) else 0
        if len(chunk) == most_images or (chunk and size + length > MOST_BYTES):
            yield chunk
            chunk, size = [], 0
        chunk.append(file)
        size += length
    if chunk:
        yield chunk


def _file(image: ImageLike, index: int) -> File:
    if isinstance(image, str | os.PathLike):
        path = Path(image)
        name = path.name.encode(errors="replace").decode()
        try:
            return File(name, path.read_bytes())
        except (OSError, ValueError) as error:
            return File(
                name, UnreadableFileError(f"cannot read the file: {getattr(error, 'strerror', error)}")
            )
    name = f"image-{index}"
    if isinstance(image, bytes | bytearray | memoryview):
        return File(name, bytes(image))
    try:
        return File(
            name, _lossless(image if isinstance(image, Image.Image) else _from_array(np.asarray(image)))
        )
    except (OSError, ValueError, TypeError) as error:
        return File(name, NotAnImageError(f"cannot send this {type(image).__name__}: {error}"))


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


def _from_array(array: NDArray[Any]) -> Image.Image:
    if array.ndim == 3 and array.shape[-1] > 4 >= array.shape[0]:
        array = array.transpose(1, 2, 0)
    if array.ndim not in (2, 3) or array.dtype.kind not in "buif" or not array.size:
        raise ValueError("an image is a path, bytes, a PIL image, or an array (height, width[, channels])")
    white = 1 if array.dtype.kind in "bf" else 65535 if array.dtype == np.uint16 else 255
    if not 0 <= array.min() <= array.max() <= white:
        raise ValueError(f"its {array.dtype} values must be from 0 to {white}")
    # Deep grey is left for the service to scale, which may know how many of its bits are in use.
    as_it_is = array.dtype == np.uint8 or (white == 65535 and array.shape[2:] in ((), (1,)))
    pixels = array if as_it_is else np.round(array * (255 / white)).astype(np.uint8)
    return Image.fromarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)
