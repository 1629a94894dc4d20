"""Maps positions in a model's input back to the photo, through the crop, the resize and the padding."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from gcc_ray.codes.base import Array
from gcc_ray.images.preprocessing import Preprocessing, Region


@dataclass(frozen=True)
class Geometry:
    """Where a model's input lies in a photo. Both are upright, so EXIF's turn has been made already.

    - `size`: the photo's width and height.
    - `input_size`: those of the model's input.
    - `region`: the part of the photo that the input shows. Padding reaches beyond the photo.
    """

    size: tuple[int, int]
    input_size: tuple[int, int]
    region: Region

    @classmethod
    def of(cls, preprocessing: Preprocessing, pixels: Array, size: tuple[int, int] | None) -> Self:
        """The geometry of a model's input. Pixels from a caller have no `size`, and are their own photo."""
        own = pixels.shape[-1], pixels.shape[-2]
        return cls(size, own, preprocessing.region(*size)) if size else cls(own, own, Region(0, 0, *own))

    def boxes(self, array: ArrayLike, clip: bool = True) -> Array:
        """Turns rows of x0, y0, x1, y1 in the model's pixels into the photo's. They are cut off at its edges."""
        boxes, (left, top, width, height) = np.asarray(array, float), self.region
        if not boxes.size:
            return boxes.reshape(0, 4)
        if boxes.shape[-1] != 4:
            raise ValueError(f"boxes must be rows of x0, y0, x1, y1, not the shape {boxes.shape}")
        scale = width / self.input_size[0], height / self.input_size[1]
        boxes = boxes * (2 * scale) + (left, top, left, top)
        return np.asarray(boxes.clip(0, 2 * self.size) if clip else boxes)

    def mask(self, array: ArrayLike) -> Array:
        """Turns a map over the model's input, of any resolution, into one at the photo's size.

        Floats are interpolated, and any other values are copied from the nearest. What the crop has cut off is 0.
        """
        values = np.asarray(array)
        if values.ndim < 2:
            raise ValueError(f"a mask must end in (height, width), not the shape {values.shape}")
        planes = values.reshape(-1, *values.shape[-2:])
        resample = self._interpolated if values.dtype.kind == "f" else self._nearest
        mapped = np.zeros((len(planes), *self.size[::-1]), values.dtype)
        for plane, out in zip(planes, mapped, strict=True):
            out[...] = resample(plane)
        return mapped.reshape(*values.shape[:-2], *self.size[::-1])

    def _interpolated(self, plane: Array) -> Array:
        left, top, width, height = self.region
        x, y = plane.shape[1] / width, plane.shape[0] / height
        affine = x, 0, -left * x, 0, y, -top * y
        image = Image.fromarray(plane.astype(np.float32))
        return np.asarray(
            image.transform(self.size, Image.Transform.AFFINE, affine, Image.Resampling.BILINEAR)
        )

    def _nearest(self, plane: Array) -> Array:
        left, top, width, height = self.region
        rows = _sources(self.size[1], top, height, plane.shape[0])
        columns = _sources(self.size[0], left, width, plane.shape[1])
        return np.asarray(np.pad(plane, 1)[np.ix_(rows, columns)])


def _sources(pixels: int, start: float, length: float, cells: int) -> Array:
    """For each of a photo's pixels along one axis, its cell in a map that has a border of one."""
    cell = np.floor((np.arange(pixels) + 0.5 - start) * cells / length).astype(int)
    return np.asarray(cell.clip(-1, cells) + 1)
