"""Colours that a file states by code points, and the limits on profiles."""

import gc
import struct
import tracemalloc
import zlib

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from gcc_ray import Preprocessing
from gcc_ray.errors import NotAnImageError, TooLargeError
from gcc_ray.images.reading import Reading, open_image, read_pixels
from tests.images.test_reading import SCENE, SMALL, difference, read, saved

# From linear sRGB, as Colour Level 4 of CSS and ITU-R BT.2087 give them.
TO_P3 = [[0.82246, 0.17754, 0], [0.03319, 0.96681, 0], [0.01708, 0.07240, 0.91052]]
TO_BT2020 = [[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]]
LEVELS = np.asarray(SCENE) / 255
LIGHT = np.where(LEVELS > 0.04045, ((LEVELS + 0.055) / 1.055) ** 2.4, LEVELS / 12.92)


def srgb_curve(light):
    return np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)


def pq_curve(light):
    power = (203 * light / 10_000) ** (2610 / 16384)
    return ((3424 / 4096 + 2413 / 128 * power) / (1 + 2392 / 128 * power)) ** (2523 / 32)


def hlg_curve(light):
    shown = 203 * light / 1000
    scene = shown * (shown @ [0.2627, 0.6780, 0.0593])[..., None] ** (-0.2 / 1.2)
    bright = 0.17883277 * np.log(np.maximum(12 * scene - 0.28466892, 1e-9)) + 0.55991073
    return np.where(scene > 1 / 12, bright, np.sqrt(3 * scene))


def avif(signal, primaries, transfer):
    values = (1023 * signal).round().astype("u2")
    options = {"primaries": primaries, "transfer": transfer, "matrix": 6, "pixelformat": "yuv444"}
    return bytes(imagecodecs.avif_encode(values, level=95, speed=10, bitspersample=10, **options))


def png(signal, primaries, transfer):
    data = saved(Image.fromarray((255 * signal).round().astype("u1")), "PNG")
    chunk = b"cICP" + bytes([primaries, transfer, 0, 1])
    return data[:33] + struct.pack(">I8sI", 4, chunk, zlib.crc32(chunk)) + data[33:]


def heic(primaries, transfer, shared_data):
    """A real HEIC, relabelled. No HEVC encoder is among the dependencies."""
    data = (shared_data / "ordinary-files/variants/IMG_0001.HEIC").read_bytes()
    at = data.index(b"colrnclx") + 8
    return data[:at] + struct.pack(">HH", primaries, transfer) + data[at + 4 :]


SIGNALS = {
    "sRGB": (LEVELS, 1, 13),
    "unspecified": (LEVELS, 2, 2),
    "Display P3": (srgb_curve(LIGHT @ np.transpose(TO_P3)), 12, 13),
    "BT.2020": (srgb_curve(LIGHT @ np.transpose(TO_BT2020)), 9, 13),
    "gamma 2.8": (LIGHT ** (1 / 2.8), 1, 5),
    "PQ": (pq_curve(LIGHT @ np.transpose(TO_BT2020)), 9, 16),
    "HLG": (hlg_curve(LIGHT @ np.transpose(TO_BT2020)), 9, 18),
}


@pytest.mark.parametrize("save", [avif, png])
@pytest.mark.parametrize("name", SIGNALS)
def test_the_picture_is_the_same_in_any_colours(name, save):
    assert difference(save(*SIGNALS[name]), SCENE) < 2.5


@pytest.mark.parametrize("code_points", [(12, 13), (9, 16)])
def test_a_heic_is_converted_as_any_other_file_with_those_code_points(code_points, shared_data):
    data = heic(*code_points, shared_data)
    stored = np.asarray(open_image(data, 9).header.convert("RGB")) / 255
    assert np.abs(read(data) - read(png(stored, *code_points))).max() <= 1
    assert np.abs(read(data) - read(heic(1, 13, shared_data))).mean() > 1


def test_highlights_keep_their_order_and_their_hue():
    light = np.multiply.outer([0.5, 1, 2, 8], [1, 0.5, 0.25])[None]
    pixels = read(png(pq_curve(light), 1, 16), Preprocessing((1, 4), (1, 4)))[:, 0]
    assert (np.diff(pixels[0]) > 0).all() and pixels[0, 1] > 235
    assert pixels[1] / pixels[0] == pytest.approx(0.73, abs=0.02)


def test_code_points_can_be_ignored_and_those_of_no_picture_are_refused():
    data = png(LEVELS, 9, 16)
    assert (
        read_pixels(open_image(data, 1), SMALL, Reading(ignore_colour_profiles=True))
        == read(png(LEVELS, 1, 13))
    ).all()
    with pytest.raises(NotAnImageError, match="logarithmic"):
        read(png(LEVELS, 1, 9))


def test_a_large_profile_is_not_kept_and_a_huge_one_is_refused():
    def with_profile(size, number=0):
        padded = imagecodecs.cms_profile("adobergb").ljust(size, bytes([number]))
        return saved(SCENE, "TIFF", icc_profile=padded)

    expected, files = read(with_profile(0)), [with_profile(4 * 2**20, number) for number in range(4)]
    tracemalloc.start()
    assert all((read(file) == expected).all() for file in files)
    gc.collect()
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < 2**20
    with pytest.raises(TooLargeError, match="at most 16 MiB"):
        read(with_profile(17 * 2**20))
