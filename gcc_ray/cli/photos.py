"""Reads the photos that a command measures on."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from gcc_ray.config import Settings
from gcc_ray.errors import ConfigError, GCCRayError
from gcc_ray.images.files import find_images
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


def named_images(paths: list[Path]) -> Iterator[tuple[Path, str]]:
    """A file in a folder is named from that folder on. One that is not there gets its own error later."""
    for path in paths:
        for file in find_images([path]) if path.is_dir() or len(paths) == 1 else [path]:
            yield file, as_text(file.relative_to(path).as_posix() if path.is_dir() else file.name)


def count_images(paths: list[Path]) -> int:
    if not (total := sum(1 for _ in named_images(paths))):
        raise ConfigError(f"there is no image in {', '.join(map(str, paths))}")
    return total


def as_text(name: str | Path) -> str:
    return str(name).encode(errors="replace").decode()
