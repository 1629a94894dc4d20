"""Predicts how long a file will take to decode, from a brief look at its header."""

from typing import NamedTuple

from gcc_ray.images.colour import KNOWN_SRGB
from gcc_ray.images.jpeg import ordinary_jpeg

# The seconds that each of these takes to decode, on one core of a recent server.
A_FILE = 2e-4
A_BYTE = 9e-9
A_PIXEL = 2e-9
# The seconds that converting from a colour profile adds.
A_PROFILE = 3e-3
A_CONVERTED_PIXEL = 12e-9
# A progressive JPEG takes this many times as long as a baseline one.
PROGRESSIVE = 2.5
# A pixel of any other format takes this many times as long as a JPEG's.
OTHER_FORMATS = 5
# The pixels in a byte of a file whose size in pixels is not known yet.
PIXELS_PER_BYTE = 4
# A crafted JPEG can multiply its time with scans. No editor writes more than so many.
MOST_SCANS = 32
# Counting the scans in so many bytes takes about a millisecond.
MOST_SEARCHED = 2**20


class Cost(NamedTuple):
    """What decoding a file is predicted to cost. Only an ordinary JPEG's header makes that `certain`."""

    seconds: float
    pixels: int
    certain: bool = False


def decoding_cost(file: bytes) -> Cost:
    if not (jpeg := ordinary_jpeg(file)):
        png = file.startswith(b"\x89PNG")
        pixels = (
            int.from_bytes(file[16:20]) * int.from_bytes(file[20:24]) if png else PIXELS_PER_BYTE * len(file)
        )
        return Cost(A_FILE + A_BYTE * len(file) + OTHER_FORMATS * A_PIXEL * pixels, pixels)
    pixels = jpeg.size[0] * jpeg.size[1]
    seconds = A_FILE + (A_BYTE * len(file) + A_PIXEL * pixels) * (PROGRESSIVE if jpeg.progressive else 1)
    if jpeg.mode == "CMYK" or (jpeg.profile and jpeg.profile not in KNOWN_SRGB):
        seconds += A_PROFILE + A_CONVERTED_PIXEL * pixels
    certain = jpeg.one_scan or (len(file) <= MOST_SEARCHED and file.count(b"\xff\xda") <= MOST_SCANS)
    return Cost(seconds, pixels, certain)
