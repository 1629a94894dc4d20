"""A model's resizing and normalisation, as plain data."""

from dataclasses import dataclass, field
from math import isfinite
from typing import Literal, NamedTuple, get_args

import numpy as np
from PIL import Image

from gcc_ray.codes.base import Array
from gcc_ray.errors import ConfigError

Fit = Literal["squash", "cover", "contain", "zoom", "whole"]


class Region(NamedTuple):
    """A rectangle, in a photo's pixels."""

    left: float
    top: float
    width: float
    height: float


@dataclass(frozen=True)
class Preprocessing:
    """Resize, crop the centre to `size` (height, width), and normalise. The defaults are ImageNet's usual.

    - `resize`: the shorter side's new length, or a box (height, width).
    - `fit`: how the image meets such a box. "squash" changes its shape. "cover" keeps its shape and fills the box.
      "contain" keeps its shape and pads it with the mean colour. "zoom" crops first, to size / resize of the
      shorter side each way. "whole" leaves a photo as it is, for a `Model` that takes any size.
    - `mean`, `std`: red, green and blue on the scale from 0 to 1, or one value for a model of one channel.
    - `bgr`: reverses the channels after they are normalised.
    - `round_down`: rounds down the corner of a crop that cannot be exactly central, as Hugging Face does.
      torchvision rounds it to even.
    - `width_first`: always resizes the width before the height, as torch does. Pillow does so only as a rule.
    - `pad`: the grey, from 0 to 255, that "contain" pads with in place of the mean colour.
    """

    size: tuple[int, int] = (224, 224)
    resize: int | tuple[int, int] = 256
    interpolation: str = "bilinear"
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    fit: Fit = "squash"
    bgr: bool = False
    round_down: bool = False
    width_first: bool = False
    pad: int | None = field(default=None, repr=False)  # Released versions are digests of the repr.

    def __post_init__(self) -> None:
        if self.interpolation.upper() not in Image.Resampling.__members__:
            raise ConfigError(f"{self.interpolation!r} is no interpolation; try 'bilinear' or 'bicubic'")
        if len(self.mean) not in (1, 3) or len(self.std) != len(self.mean):
            raise ConfigError("mean and std need one value for each channel: three, or one for grey")
        if not all(map(isfinite, (*self.mean, *self.std))) or 0 in self.std:
            raise ConfigError("mean and std must be finite, and no std may be 0")
        if self.fit not in get_args(Fit):
            raise ConfigError(f"{self.fit!r} is no fit; choose one of {', '.join(get_args(Fit))}")

    def __str__(self) -> str:
        """Describes it as flags, so that a reader knows which to change."""
        if self.fit == "whole":
            return "whole photos"
        resize = self.resize if isinstance(self.resize, int) else "{}x{}".format(*self.resize)
        mean, std = (
            ",".join(f"{value:g}" for value in values[:: -1 if self.bgr else 1])
            for values in (self.mean, self.std)
        )
        flags = (
            f"--image-size {self.size[0]}x{self.size[1]} --resize {resize} "
            f"--interpolation {self.interpolation} --mean {mean} --std {std}"
        )
        if self.bgr:
            flags += " --bgr"
        if self.fit != "squash":
            flags += f" (fit: {self.fit})"
        return flags

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.mean), *self.size

    @property
    def box(self) -> tuple[int, int]:
        """The setting `resize` as (height, width)."""
        return (self.resize, self.resize) if isinstance(self.resize, int) else self.resize

    def pixels(self, image: Image.Image) -> Array:
        """Resizes and crops an image with Pillow, to uint8 (channels, height, width) with red first."""
        (height, width), resample = self.size, Image.Resampling[self.interpolation.upper()]
        if len(self.mean) == 1:
            image = image.convert("L")
        if self.fit == "whole":
            return self._array(image)
        if self.fit == "zoom":
            return self._array(self._resize(self._centre(image, *self._zoomed(*image.size)), (width, height)))
        full = self.resized(*image.size)
        if max(full) <= 16 * max(self.size):
            return self._array(self._centre(self._resize(image, full), width, height))
        # Resized whole, a strip of 1 x 10,000 would take gigabytes.
        across, down = min(width, full[0]), min(height, full[1])
        left, top = self._margin(full[0], across), self._margin(full[1], down)
        x, y = image.width / full[0], image.height / full[1]
        box = left * x, top * y, min((left + across) * x, image.width), min((top + down) * y, image.height)
        return self._array(self._centre(image.resize((across, down), resample, box), width, height))

    def resized(self, width: int, height: int) -> tuple[int, int]:
        """The (width, height) that an image of this size has after the resize, and before the crop."""
        if isinstance(self.resize, int):
            long = int(self.resize * max(width, height) / min(width, height))
            return (self.resize, long) if width <= height else (long, self.resize)
        if self.fit == "squash":
            return self.resize[1], self.resize[0]
        ratio = (min if self.fit == "cover" else max)(height / self.resize[0], width / self.resize[1])
        return max(round(width / ratio), 1), max(round(height / ratio), 1)

    def region(self, width: int, height: int) -> Region:
        """The part of an image of this size that the model's input shows. Padding reaches beyond the image."""
        if self.fit == "whole":
            return Region(0, 0, width, height)
        full, kept = self.resized(width, height), self.size[::-1]
        if self.fit == "zoom":
            full, kept = (width, height), self._zoomed(width, height)
        x, y = width / full[0], height / full[1]
        return Region(
            x * self._margin(full[0], kept[0]), y * self._margin(full[1], kept[1]), x * kept[0], y * kept[1]
        )

    def window(self, width: int, height: int) -> tuple[slice, slice] | None:
        """The rows and columns that the crop keeps of the resized image, or None if `pixels` does more than crop."""
        full, (rows, columns) = self.resized(width, height), self.size
        usual = self.fit in ("squash", "cover") and self._mode == "RGB" and max(full) <= 16 * max(self.size)
        if not usual or full[0] < columns or full[1] < rows:
            return None
        left, top = self._margin(full[0], columns), self._margin(full[1], rows)
        return slice(top, top + rows), slice(left, left + columns)

    def normalised(self, pixels: Array) -> Array:
        """Normalises pixels (..., channels, height, width), as the model sees them."""
        mean, std = self._moments()
        return np.asarray(((pixels / np.float32(255) - mean) / std)[..., :: -1 if self.bgr else 1, :, :])

    def denormalised(self, values: Array) -> Array:
        mean, std = self._moments()
        return np.asarray((values[..., :: -1 if self.bgr else 1, :, :] * std + mean) * 255)

    def _zoomed(self, width: int, height: int) -> tuple[int, int]:
        """The (width, height) that "zoom" crops an image of this size to."""
        side = min(width, height)
        return max(int(self.size[1] / self.box[1] * side), 1), max(int(self.size[0] / self.box[0] * side), 1)

    def _resize(self, image: Image.Image, size: tuple[int, int]) -> Image.Image:
        """Resizes to (width, height). Midway between two pixels, torch and Pillow differ on which is nearest."""
        resample = Image.Resampling[self.interpolation.upper()]
        if not (resample == Image.Resampling.NEAREST and self.width_first):
            return image.resize(size, resample)
        columns, rows = (
            ((np.arange(new, dtype=np.float32) + 0.5) * np.float32(old / new)).astype(int).clip(max=old - 1)
            for old, new in zip(image.size, size, strict=True)
        )
        return Image.fromarray(np.asarray(image.convert(self._mode))[np.ix_(rows, columns)])

    def _moments(self) -> Array:
        return np.array([self.mean, self.std], np.float32)[..., None, None]

    def _margin(self, whole: int, part: int) -> int:
        """The pixels that the crop cuts off before the part.

        It is negative if the part is larger, and must be padded.
        """
        half = (whole - part) / 2
        return int(half) if self.round_down or half < 0 else round(half)

    def _centre(self, image: Image.Image, width: int, height: int) -> Image.Image:
        left, top = self._margin(image.width, width), self._margin(image.height, height)
        if self.fit != "contain":
            return image.crop((left, top, left + width, top + height))
        colour = tuple(round(255 * value) if self.pad is None else self.pad for value in self.mean)
        canvas = Image.new(self._mode, (width, height), colour)
        canvas.paste(image, (-left, -top))
        return canvas

    @property
    def _mode(self) -> str:
        return "RGB" if len(self.mean) == 3 else "L"

    def _array(self, image: Image.Image) -> Array:
        return np.atleast_3d(np.asarray(image.convert(self._mode))).transpose(2, 0, 1).copy()
