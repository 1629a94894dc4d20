"""A model's resizing and normalisation, as plain data."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from gcc_ray.codes.base import Array
from gcc_ray.errors import ConfigError


@dataclass(frozen=True)
class Preprocessing:
    """Resize, crop the centre to `size` (height, width), and normalise. The defaults are ImageNet's usual.

    A number for `resize` is the shorter side's new length; a pair is the new (height, width). `mean` and
    `std` are on the scale from 0 to 1, and their length is the number of channels, 3 or 1.
    """

    size: tuple[int, int] = (224, 224)
    resize: int | tuple[int, int] = 256
    interpolation: str = "bilinear"
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)

    def __post_init__(self) -> None:
        if self.interpolation.upper() not in Image.Resampling.__members__:
            raise ConfigError(f"{self.interpolation!r} is no interpolation; try 'bilinear' or 'bicubic'")
        if len(self.mean) not in (1, 3) or len(self.std) != len(self.mean):
            raise ConfigError("mean and std need one value for each channel: three, or one for grey")

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.mean), *self.size

    def resized(self, width: int, height: int) -> tuple[int, int]:
        """The (width, height) of such an image before the crop."""
        if not isinstance(self.resize, int):
            return self.resize[1], self.resize[0]
        long = int(self.resize * max(width, height) / min(width, height))
        return (self.resize, long) if width <= height else (long, self.resize)

    def pixels(self, image: Image.Image) -> Array:
        """uint8 (channels, height, width), rounded as torchvision's Resize and CenterCrop round."""
        (height, width), resample = self.size, Image.Resampling[self.interpolation.upper()]
        full = self.resized(*image.size)
        left, top = round((full[0] - width) / 2), round((full[1] - height) / 2)
        if max(full) <= 16 * max(self.size) or min(left, top) < 0:
            image = image.resize(full, resample).crop((left, top, left + width, top + height))
        else:
            # Resized whole, a strip of 1 x 10,000 would take gigabytes.
            x, y = image.width / full[0], image.height / full[1]
            box = (
                left * x,
                top * y,
                min((left + width) * x, image.width),
                min((top + height) * y, image.height),
            )
            image = image.resize((width, height), resample, box)
        pixels = np.asarray(image.convert("RGB" if len(self.mean) == 3 else "L"))
        return np.atleast_3d(pixels).transpose(2, 0, 1).copy()
