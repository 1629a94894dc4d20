"""Small JPEGs that hold nothing but pixels. They give what `read_pixels` would, in a time known beforehand."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import simplejpeg
from PIL import Image

from gcc_ray.codes.base import Array
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.images.reading import Reading, draft_side
from gcc_ray.images.repair import END, SCAN
from gcc_ray.images.resampling import Resampler

# The segments that may come before the scan: JFIF, a comment, the tables, and a baseline frame.
JFIF, SEGMENTS = 0xE0, {0xE0, 0xFE, 0xDB, 0xC4, 0xDD, 0xC0}
MOST_SEGMENTS, JFIF_LENGTH = 16, 16
KINDS = {("YCbCr", "444"), ("YCbCr", "422"), ("YCbCr", "420"), ("Gray", "Gray")}
# Seconds to decode, for each byte and each pixel. Then to resize, for each pixel before and after.
A_BYTE, A_PIXEL, BY_PILLOW, BY_MATRICES = 6e-9, 1.5e-9, 7e-9, 3e-9
# A size gets a `Resampler` once it has come so often, since making one costs as much as several images.
RESAMPLER_AFTER = 8
# The making grows with the square of a side.
LONGEST_SIDE = 640


class Fitter:
    """`Preprocessing.pixels`, for RGB arrays of one size."""

    def __init__(self, preprocessing: Preprocessing, size: tuple[int, int]) -> None:
        self._preprocessing, self._size = preprocessing, size
        self._full, self._window = preprocessing.resized(*size), preprocessing.window(*size)
        self._crop = self._window if self._full == size else None
        self._resampler: Resampler | None = None
        self._seen = 0

    def expect(self) -> float:
        """Counts an image that is to come, and gives the seconds that it will take."""
        if self._crop:
            return 0
        self._seen += 1
        if self._seen == RESAMPLER_AFTER:
            self._resampler = self._checked_resampler()
        pixels = self._size[0] * self._size[1] + self._full[0] * self._full[1]
        return pixels * (BY_MATRICES if self._resampler else BY_PILLOW)

    def __call__(self, pixels: Array) -> Array:
        """From (height, width, 3) to (channels, height, width), which may be a view with channels last."""
        if self._crop:
            return np.ascontiguousarray(pixels[self._crop]).transpose(2, 0, 1)
        if self._resampler:
            return self._resampler(pixels).transpose(2, 0, 1)
        return self._preprocessing.pixels(Image.fromarray(pixels))

    def _checked_resampler(self) -> Resampler | None:
        """Pillow takes the columns first for some shapes, and a later version may differ in more.

        The box filter copies most pixels, so noise would not surely show that.
        """
        resample = Image.Resampling[self._preprocessing.interpolation.upper()]
        if (
            not self._window
            or max(*self._size, *self._full) > LONGEST_SIDE
            or resample == Image.Resampling.BOX
        ):
            return None
        resampler = Resampler(self._size, self._full, self._window, resample)
        noise = np.random.default_rng(0).integers(0, 256, (*self._size[::-1], 3), np.uint8)
        return resampler if np.array_equal(resampler(noise).transpose(2, 0, 1), self(noise)) else None


@dataclass(slots=True)
class PlainJpeg:
    """It will take about so many `seconds` to read."""

    file: bytes
    fitter: Fitter
    seconds: float

    def read(self) -> Array | None:
        """None if anything at all is wrong with the file."""
        try:
            return self.fitter(simplejpeg.decode_jpeg(self.file, strict=True))
        except ValueError:
            return None


class PlainJpegs:
    """Picks out the files that are plain, and that take no more than `most_seconds`."""

    def __init__(
        self, preprocessing: Preprocessing, reading: Reading, max_megapixels: float, most_seconds: float
    ) -> None:
        self.preprocessing = preprocessing
        self._most_pixels, self._most_seconds = max_megapixels * 1e6, most_seconds
        self._reduced_from = 2 * draft_side(preprocessing, reading)
        self._fitter = lru_cache(64)(lambda size: Fitter(preprocessing, size))

    def open(self, file: bytes) -> PlainJpeg | None:
        if len(file) * A_BYTE > self._most_seconds or not _only_pixels(file):
            return None
        try:
            height, width, *kind = simplejpeg.decode_jpeg_header(file)
        except (ValueError, KeyError):  # The second is for a subsampling that it has no name for.
            return None
        seconds = len(file) * A_BYTE + width * height * A_PIXEL
        small = width * height <= self._most_pixels and min(width, height) < self._reduced_from
        if not (small and seconds <= self._most_seconds and tuple(kind) in KINDS):
            return None
        fitter = self._fitter((width, height))
        seconds += fitter.expect()
        return PlainJpeg(file, fitter, seconds) if seconds <= self._most_seconds else None


def _only_pixels(file: bytes) -> bool:
    """Whether it is a baseline JPEG with its end, and with no orientation, colour profile or second picture."""
    if not (file.startswith(b"\xff\xd8") and file.endswith(END)):
        return False
    at = 2
    for _ in range(MOST_SEGMENTS):
        if at + 4 > len(file) or file[at] != 0xFF:
            return False
        kind, length = file[at + 1], file[at + 2] << 8 | file[at + 3]
        if kind not in SEGMENTS or (kind == JFIF and length < JFIF_LENGTH):
            return kind == SCAN
        at += 2 + length
    return False
