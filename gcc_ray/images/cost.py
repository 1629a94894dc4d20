"""Predicts how long a file will take to decode, from a brief look at its header."""

from typing import NamedTuple

from gcc_ray.images.colour import KNOWN_SRGB
from gcc_ray.images.jpeg import ordinary_jpeg

# Seconds on one core of a recent server: for any file, for each of its bytes, and for each of its pixels.
A_FILE, A_BYTE, A_PIXEL = 2e-4, 9e-9, 2e-9
# Converting from a colour profile adds so many seconds to those for the file, and for each pixel.
A_PROFILE, A_CONVERSION = 3e-3, 12e-9
# A progressive JPEG takes this many times as long as a baseline one, and a pixel of any other format this many.
PROGRESSIVE, OTHER_FORMATS = 2.5, 5
# The pixels in a byte of a file whose size in pixels is not known yet.
PIXELS_A_BYTE = 4
# A crafted JPEG can multiply its time with scans. No editor writes more than so many, and counting them in so
# many bytes takes about a millisecond.
MOST_SCANS, MOST_SEARCHED = 32, 2**20


class Cost(NamedTuple):
    """A file's predicted `seconds` and `pixels`. Only an ordinary JPEG's header makes them `certain`."""

    seconds: float
    pixels: int
    certain: bool = False


def decoding_cost(file: bytes) -> Cost:
    if not (jpeg := ordinary_jpeg(file)):
        png = file.startswith(b"\x89PNG")
        pixels = (
            int.from_bytes(file[16:20]) * int.from_bytes(file[20:24]) if png else PIXELS_A_BYTE * len(file)
        )
        return Cost(A_FILE + A_BYTE * len(file) + OTHER_FORMATS * A_PIXEL * pixels, pixels)
    pixels = jpeg.size[0] * jpeg.size[1]
    seconds = A_FILE + (A_BYTE * len(file) + A_PIXEL * pixels) * (PROGRESSIVE if jpeg.progressive else 1)
    if jpeg.mode == "CMYK" or (jpeg.profile and jpeg.profile not in KNOWN_SRGB):
        seconds += A_PROFILE + A_CONVERSION * pixels
    certain = jpeg.one_scan or (len(file) <= MOST_SEARCHED and file.count(b"\xff\xda") <= MOST_SCANS)
    return Cost(seconds, pixels, certain)
