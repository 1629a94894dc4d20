"""What the commands that measure a model share: its photos, its description, their progress and their files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from random import Random
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from gcc_ray.config.settings import Settings
from gcc_ray.display.terminal import progress
from gcc_ray.errors import ConfigError, GCCRayError
from gcc_ray.images.files import find_images
from gcc_ray.text import printable

if TYPE_CHECKING:
    from gcc_ray.codes.base import Array
    from gcc_ray.images.preprocessing import Preprocessing
    from gcc_ray.models.card import ModelCard

Step = TypeVar("Step")
Photos = Annotated[
    Path, typer.Argument(metavar="PHOTOS", help="A folder like your traffic. It needs no labels.")
]


def tell(line: str) -> None:
    typer.echo(printable(line), err=True)


def describe(card: "ModelCard") -> None:
    tell("; ".join([f"The model has {card}", *card.assumptions]) + ".")


def steps(items: Sequence[Step], names: Sequence[str]) -> Iterator[Step]:
    """Yields the items under a progress bar, or with a line for each where there is no terminal."""
    with progress() as bar:
        task = bar.add_task("", total=len(items))
        for done, (item, name) in enumerate(zip(items, names, strict=True)):
            bar.update(task, description=name, completed=done)
            if bar.disable:
                tell(f"[{done + 1}/{len(items)}] {name}")
            yield item


def check_plot(path: Path) -> None:
    if path.suffix not in (".png", ".svg", ".pdf") or path.is_dir():
        raise ConfigError("--plot must end in .png, .svg or .pdf")


def shuffled_photos(folder: Path, seed: int) -> list[Path]:
    files = list(find_images([folder]))
    Random(seed).shuffle(files)
    return files


def read_photos(
    files: list[Path], most: int, preprocessing: "Preprocessing", settings: Settings
) -> list["Array"]:
    """Reads the pixels of up to so many different pictures. A copy could be on both sides of a split."""
    from gcc_ray.images.reading import Reading, open_image, read_pixels

    pixels: dict[bytes, Array] = {}
    for file in files:
        try:
            image = open_image(file.read_bytes(), settings.max_megapixels)
            photo = read_pixels(image, preprocessing, Reading.of(settings))
            pixels[photo.tobytes()] = photo
        except (GCCRayError, OSError) as error:
            tell(f"Skipping {file}: {error}")
        if len(pixels) == most:
            break
    return list(pixels.values())
