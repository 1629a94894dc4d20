"""Decodes a file to pixels, in a thread or in another process."""

from typing import NamedTuple

from gcc_ray.codes.base import Array
from gcc_ray.errors import GCCRayError
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.images.reading import Photo, Reading, open_image, read_photo

# A file, pixels that are ready for the model, or the reason why there is neither.
Source = bytes | Array | GCCRayError


class DecodeRequest(NamedTuple):
    file: bytes
    preprocessing: Preprocessing
    reading: Reading
    max_megapixels: float


def decode(request: DecodeRequest, most_pixels: float) -> Photo | GCCRayError | None:
    """Gives a file's pixels or its error, or None if the image has more than `most_pixels`."""
    try:
        image = open_image(request.file, request.max_megapixels)
        return (
            None if image.weight > most_pixels else read_photo(image, request.preprocessing, request.reading)
        )
    except GCCRayError as error:
        return type(error)(str(error))  # Without the traceback, whose frames hold the pixels.
