"""Fixed pictures for trying a model and its preprocessing, and a comparison of the two."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from PIL import Image

from gcc_ray.codes.base import Array
from gcc_ray.images.preprocessing import Preprocessing

# A model's own preprocessing: from an image to what the model sees, (channels, height, width).
Pipeline = Callable[[Image.Image], Array]
# (width, height): both shapes, larger and smaller than a model's input, with margins that round both ways.
SIZES = (401, 300), (403, 300), (300, 406), (300, 407), (90, 61), (640, 640)
# With odd sides, no new pixel lies midway between two old ones, where libraries differ on which is the nearest.
ODD_SIZES = (401, 301), (403, 301), (301, 405), (301, 407), (91, 61), (641, 641)
# Of 255. Pillow and torchvision round the same filter differently.
LEVELS = 2.5


def picture(channels: int, height: int, width: int) -> Array:
    """A fixed picture of blotches under a fine grain, in uint8.

    It stays clear of black and white, where filters would clip.
    """
    rng = np.random.default_rng(0)
    blotches = rng.integers(70, 170, (channels, 6, 6))
    rows, columns = np.arange(height) * 6 // height, np.arange(width) * 6 // width
    grain = rng.integers(-30, 31, (channels, height, width))
    return np.asarray((blotches[:, rows][:, :, columns] + grain).astype(np.uint8))


def scenes(count: int, channels: int, height: int, width: int) -> Array:
    """Fixed pictures of overlapping discs in all sizes and colours.

    To a network they look more like photos than noise does.
    """
    rng, (rows, columns) = np.random.default_rng(0), np.ogrid[:height, :width]
    images = np.empty((count, channels, height, width), np.uint8)
    for image in images:
        tint = rng.uniform(40, 215, channels)
        for radius in max(height, width) * 1.5 / np.arange(1, 60):
            y, x = rng.uniform(0, 1, 2) * (height, width)
            inside = (rows - y) ** 2 + (columns - x) ** 2 <= radius**2
            image[:, inside] = (tint + rng.normal(0, 45) + rng.normal(0, 20, channels)).clip(0, 255)[:, None]
    return images


def first_like(pipeline: Pipeline, candidates: Sequence[Preprocessing]) -> Preprocessing | None:
    """The first of the candidates that gives the same pixels as the pipeline."""
    sizes = ODD_SIZES if any(each.interpolation == "nearest" for each in candidates) else SIZES
    images = [Image.fromarray(picture(3, height, width).transpose(1, 2, 0)) for width, height in sizes]
    expected = list(map(pipeline, images))

    def alike(ours: Preprocessing, image: Image.Image, theirs: Array) -> bool:
        return (
            theirs.shape == ours.shape
            and np.abs(ours.denormalised(theirs) - ours.pixels(image)).max() <= LEVELS
        )

    return next(
        (c for c in candidates if all(alike(c, *pair) for pair in zip(images, expected, strict=True))), None
    )


def normalised_like(pipeline: Pipeline, geometry: Preprocessing) -> Preprocessing:
    """Reads the size, the mean, the std and the channels' order off what the pipeline makes of plain colours."""
    outputs = [pipeline(Image.new("RGB", (320, 320), colour)) for colour in ("black", "white", "blue")]
    _, height, width = outputs[0].shape
    black, white, blue = (output[:, height // 2, width // 2].astype(float) for output in outputs)
    bgr = len(blue) == 3 and bool(np.isclose(blue[0], white[0]))
    std = 1 / (white - black)
    mean, std = (
        tuple(float(f"{v:.6g}") + 0 for v in row[:: -1 if bgr else 1]) for row in (-black * std, std)
    )
    return replace(geometry, size=(height, width), mean=mean, std=std, bgr=bgr)
