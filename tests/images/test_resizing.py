"""Files are read to within 2 levels of Pillow's own pipeline, whatever their size, orientation and colours."""

import subprocess
import sys
from io import BytesIO

import imagecodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps

from benchmarks.servers import ROOT
from gcc_ray import Preprocessing
from gcc_ray.images.reading import Reading, open_image, read_pixels
from tests.images.test_reading import saved

FILTERS = ["bilinear", "bicubic", "lanczos"]
USUAL = [
    Preprocessing(),
    Preprocessing(resize=235, interpolation="bicubic"),
    Preprocessing((384, 384), (384, 384)),
]
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
ADOBE = imagecodecs.cms_profile("adobergb")
sides = st.integers(1, 300)
pairs = st.tuples(st.integers(8, 48), st.integers(8, 48))
preprocessings = st.builds(
    lambda channels, **options: Preprocessing(mean=(0.5,) * channels, std=(1,) * channels, **options),
    channels=st.sampled_from([3, 3, 3, 1]),
    size=pairs,
    resize=st.integers(30, 64) | st.tuples(st.integers(30, 64), st.integers(30, 64)),
    interpolation=st.sampled_from([*FILTERS, *FILTERS, "box", "hamming", "nearest"]),
    fit=st.sampled_from(["squash", "squash", "cover", "cover", "contain", "zoom"]),
    round_down=st.booleans(),
)


def blocks(width, height, side=3):
    """Saturated colours with sharp edges, on which a filter overshoots and any shift shows."""
    colours = np.random.default_rng(0).integers(0, 2, (height // side + 1, width // side + 1, 3), np.uint8)
    return Image.fromarray(255 * colours.repeat(side, 0).repeat(side, 1)[:height, :width])


def turned(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return exif


def levels_off(file, preprocessing, reading=None, profile=None):
    image = ImageOps.exif_transpose(Image.open(BytesIO(file))).convert("RGB")
    if profile:
        flags = ImageCms.Flags.BLACKPOINTCOMPENSATION
        image = ImageCms.profileToProfile(image, BytesIO(profile), BytesIO(SRGB), flags=flags)
    pixels = read_pixels(open_image(file, 256), preprocessing, reading)
    assert pixels.dtype == np.uint8 and pixels.shape == preprocessing.shape
    return np.abs(pixels.astype(int) - preprocessing.pixels(image))


@settings(max_examples=1000)
@given(sides, sides, st.integers(1, 8), st.sampled_from(["RGB", "L"]), preprocessings, st.data())
def test_any_size_and_orientation(width, height, orientation, mode, preprocessing, data):
    kind, options = data.draw(st.sampled_from([("JPEG", {}), ("JPEG", {"progressive": True}), ("PNG", {})]))
    image = blocks(width, height, data.draw(st.integers(1, 12))).convert(mode)
    assert levels_off(saved(image, kind, exif=turned(orientation), **options), preprocessing).max() <= 2


@pytest.mark.parametrize("size", [(224, 224), (500, 375), (333, 500), (701, 1999), (4033, 3025)])
@pytest.mark.parametrize("orientation", [1, 6])
def test_photos_for_the_usual_models(sample_photos, size, orientation):
    for image in Image.open(sample_photos[0]).convert("RGB").resize(size), blocks(*size, size[0] // 100):
        file = saved(image, "JPEG", quality=90, exif=turned(orientation), icc_profile=SRGB)
        assert max(levels_off(file, preprocessing).max() for preprocessing in USUAL) <= 2


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP"])
def test_another_profile_is_converted_before_the_resize(kind):
    file = saved(blocks(900, 500, 7), kind, exif=turned(8), icc_profile=ADOBE)
    assert max(levels_off(file, preprocessing, profile=ADOBE).max() for preprocessing in USUAL) <= 2


def test_srgb_is_told_by_its_colours_and_not_by_its_name():
    renamed = SRGB.replace("sRGB".encode("utf-16-be"), "Mine".encode("utf-16-be"))
    liar = SRGB.replace(b"rXYZ", b"_XYZ").replace(b"bXYZ", b"rXYZ").replace(b"_XYZ", b"bXYZ")
    image, same_size = blocks(224, 224), Preprocessing(resize=224)
    assert renamed != SRGB and levels_off(saved(image, "PNG", icc_profile=renamed), same_size).max() == 0
    assert levels_off(saved(image, "PNG", icc_profile=liar), same_size).max() > 200


@pytest.mark.parametrize("orientation", range(1, 9))
def test_fast_jpeg_shows_the_same_part_of_the_photo_in_the_same_colours(sample_photos, orientation):
    image = Image.open(sample_photos[0]).convert("RGB").resize((2003, 1205))
    file = saved(image, "JPEG", quality=95, exif=turned(orientation), icc_profile=ADOBE)
    assert 0 < levels_off(file, USUAL[0], Reading(fast_jpeg=True), ADOBE).mean() < 1


def test_pillow_resizes_where_the_vectorised_library_has_no_wheel():
    program = """
import sys
sys.modules["cykooz_resizer"] = None
from tests.images.test_resizing import *
assert levels_off(saved(blocks(500, 375), "JPEG", exif=turned(6)), USUAL[0]).max() == 0
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)
