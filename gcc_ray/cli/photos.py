"""Reads the photos that a command measures on."""

from pathlib import Path
from typing import TYPE_CHECKING

import typer

from gcc_ray.config import Settings
from gcc_ray.errors import GCCRayError
from gcc_ray.text import printable

if TYPE_CHECKING:
    from gcc_ray.codes.base import Array
    from gcc_ray.images.preprocessing import Preprocessing


def read_photos(
    files: list[Path], most: int, preprocessing: "Preprocessing", settings: Settings
) -> list["Array"]:
    """Each picture once, or a copy could be on both sides of a split."""
    from gcc_ray.images.reading import Reading, open_image, read_pixels

    pixels: dict[bytes, Array] = {}
    for file in files:
        try:
            image = open_image(file.read_bytes(), settings.max_megapixels)
            photo = read_pixels(image, preprocessing, Reading.of(settings))
            pixels[photo.tobytes()] = photo
        except (GCCRayError, OSError) as error:
            typer.echo(printable(f"Skipping {file}: {error}"), err=True)
        if len(pixels) == most:
            break
    return list(pixels.values())
