"""Resizes a decoded image to the model's pixels, with vectorised code that stays within 2 levels of Pillow's.

Only the part that the crop keeps is resized, and the image is turned upright once it is small.
"""

from collections.abc import Callable
from importlib.util import find_spec
from math import ceil, floor
from typing import NamedTuple

import numpy as np
from PIL import Image

from gcc_ray.codes.base import Array
from gcc_ray.images.preprocessing import Preprocessing

# The vectorised library has no wheel for ARM, where Pillow does all the resizing.
FILTERS = {}
if find_spec("cykooz_resizer"):
    from cykooz_resizer import CropBox, FilterType, ResizeAlg, ResizeOptions, Resizer

    # Pillow's filters that it has too. Their box filters break ties differently.
    FILTERS = {
        "bilinear": ResizeAlg.convolution(FilterType.bilinear),
        "bicubic": ResizeAlg.convolution(FilterType.catmull_rom),
        "lanczos": ResizeAlg.convolution(FilterType.lanczos3),
    }
# The widest of those filters reaches so many output pixels each way.
SUPPORT = 3


class Turn(NamedTuple):
    """How a stored image is made upright.

    `method` does it in Pillow. The other fields say the same by axis: the mirroring comes first, and then the swap.
    """

    method: Image.Transpose | None = None
    mirrors_x: bool = False
    mirrors_y: bool = False
    swapped: bool = False

    def __call__(self, image: Image.Image) -> Image.Image:
        return image if self.method is None else image.transpose(self.method)


# By EXIF's orientation.
TURNS = {
    1: Turn(),
    2: Turn(Image.Transpose.FLIP_LEFT_RIGHT, mirrors_x=True),
    3: Turn(Image.Transpose.ROTATE_180, mirrors_x=True, mirrors_y=True),
    4: Turn(Image.Transpose.FLIP_TOP_BOTTOM, mirrors_y=True),
    5: Turn(Image.Transpose.TRANSPOSE, swapped=True),
    6: Turn(Image.Transpose.ROTATE_270, mirrors_y=True, swapped=True),
    7: Turn(Image.Transpose.TRANSVERSE, mirrors_x=True, mirrors_y=True, swapped=True),
    8: Turn(Image.Transpose.ROTATE_90, mirrors_x=True, swapped=True),
}


class StoredImage(NamedTuple):
    """A decoded image that has not been turned upright yet.

    - `image`: its pixels, perhaps at 1/2, 1/4 or 1/8 of the file's size.
    - `size`: the file's (width, height).
    - `turn`: makes it upright.
    """

    image: Image.Image
    size: tuple[int, int]
    turn: Turn

    @property
    def upright_size(self) -> tuple[int, int]:
        return self.size[::-1] if self.turn.swapped else self.size


class Span(NamedTuple):
    """A part of an image along one axis, and the number of pixels that it is to be resized to."""

    start: float
    end: float
    pixels: int


def model_pixels(
    decoded: StoredImage,
    preprocessing: Preprocessing,
    convert: Callable[[Image.Image], Image.Image] | None = None,
    late: bool = False,
) -> Array:
    """Turns, resizes and crops an image to uint8 (channels, height, width), as `Preprocessing.pixels` would.

    `convert` makes plain RGB or grey of any other image. It runs before the resize, or after it if `late` is set.
    Pillow itself does the rare cases: other filters, padding, and a model of one channel.
    """
    image, size, turn = decoded
    upright = decoded.upright_size
    window, algorithm = preprocessing.window(*upright), FILTERS.get(preprocessing.interpolation.lower())
    if not (window and algorithm):
        return preprocessing.pixels(turn(convert(image) if convert else image))
    full, reduction = preprocessing.resized(*upright), round(size[0] / image.width)
    if upright == full == preprocessing.size[::-1] and reduction == 1:  # It has the model's size already.
        return _planes(turn(convert(image) if convert else image))
    axes = list(zip(upright, full, window[::-1], strict=True))
    stored = zip(axes[::-1] if turn.swapped else axes, (turn.mirrors_x, turn.mirrors_y), strict=True)
    x, y = (_span(*axis, mirrored, reduction) for axis, mirrored in stored)
    if convert and not late:
        (columns, x), (rows, y) = _reach(x, image.width), _reach(y, image.height)
        image = convert(image.crop((columns.start, rows.start, columns.end, rows.end)))
    columns_first = _columns_first(upright, full) and not preprocessing.width_first
    small = turn(_resized(image, x, y, algorithm, columns_first != turn.swapped))
    return _planes(convert(small) if convert and late else small)


def _span(old: int, new: int, kept: slice, mirrored: bool, reduction: int) -> Span:
    """The part of the stored image, along one axis, that the crop keeps once the axis has been resized."""
    first, stop = (new - kept.stop, new - kept.start) if mirrored else (kept.start, kept.stop)
    return Span(first * old / new / reduction, stop * old / new / reduction, stop - first)


def _columns_first(old: tuple[int, int], new: tuple[int, int]) -> bool:
    """Whether Pillow would change the height before the width.

    The order matters, because each pass clips a sharp filter's overshoot.
    """
    return old[1] - new[1] > 2 * max(old[0] - new[0], 0)


def _resized(
    image: Image.Image, x: Span, y: Span, algorithm: "ResizeAlg", columns_first: bool
) -> Image.Image:
    """Resizes one axis and then the other. The first pass makes only what the second will read."""
    if columns_first:
        reach, x = _reach(x, image.width)
        narrow = _resample(image, reach, y, algorithm)
        return _resample(narrow, x, Span(0, y.pixels, y.pixels), algorithm)
    reach, y = _reach(y, image.height)
    narrow = _resample(image, x, reach, algorithm)
    return _resample(narrow, Span(0, x.pixels, x.pixels), y, algorithm)


def _reach(span: Span, whole: int) -> tuple[Span, Span]:
    """The whole pixels that a filter reads for a span, and that span counted from the first of them."""
    margin = SUPPORT * max((span.end - span.start) / span.pixels, 1)
    first, stop = max(floor(span.start - margin), 0), min(ceil(span.end + margin), whole)
    return Span(first, stop, stop - first), Span(span.start - first, span.end - first, span.pixels)


def _resample(image: Image.Image, x: Span, y: Span, algorithm: "ResizeAlg") -> Image.Image:
    if (x, y) == ((0, image.width, image.width), (0, image.height, image.height)):
        return image
    box = CropBox(x.start, y.start, x.end - x.start, y.end - y.start)
    result = Image.new(image.mode, (x.pixels, y.pixels), None)
    Resizer().resize_pil(image, result, ResizeOptions(algorithm, crop_box=box))
    return result


def _planes(image: Image.Image) -> Array:
    """An image as separate colour planes, which a worker normalises in half the time of interleaved pixels."""
    planes = [image.tobytes()] * 3 if image.mode == "L" else [image.tobytes("raw", band) for band in "RGB"]
    return np.frombuffer(bytearray().join(planes), np.uint8).reshape(3, image.height, image.width)
