"""The quick way to read a JPEG gives the bytes that Pillow's does, or else declines."""

from math import inf

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms

from gcc_ray import Preprocessing
from gcc_ray.images.plain import RESAMPLER_AFTER, PlainJpegs
from gcc_ray.images.reading import Reading, open_image, read_pixels
from gcc_ray.images.resampling import Resampler
from tests.images.test_reading import SCENE, SMALL, saved

FILTERS = ["box", "bilinear", "hamming", "bicubic", "lanczos"]
sides = st.integers(1, 90)
pairs = st.tuples(st.integers(8, 48), st.integers(8, 48))
preprocessings = st.builds(
    lambda channels, **options: Preprocessing(mean=(0.5,) * channels, std=(1,) * channels, **options),
    channels=st.sampled_from([3, 3, 1]),
    size=pairs,
    resize=st.integers(8, 64) | pairs,
    interpolation=st.sampled_from([*FILTERS, "nearest"]),
    fit=st.sampled_from(["squash", "cover", "contain", "zoom"]),
    round_down=st.booleans(),
)


def noise(width, height, seed=0):
    return np.random.default_rng(seed).integers(0, 256, (height, width, 3), np.uint8)


@st.composite
def jpegs(draw):
    image = Image.fromarray(noise(draw(sides), draw(sides))).convert(draw(st.sampled_from(["RGB", "L"])))
    options = {"quality": st.integers(30, 100), "subsampling": st.integers(0, 2), "optimize": st.booleans()}
    return saved(
        image, "JPEG", **draw(st.fixed_dictionaries(options, optional={"restart_marker_rows": sides}))
    )


def quickly(file, preprocessing=SMALL, reading=None, max_megapixels=256, most_seconds=inf):
    plain = PlainJpegs(preprocessing, reading or Reading(), max_megapixels, most_seconds).open(file)
    return plain and plain.read()


@settings(max_examples=300)
@given(jpegs(), preprocessings)
@example(
    saved(Image.fromarray(noise(9, 35)), "JPEG", quality=30, subsampling=0), Preprocessing((8, 8), 8, "box")
)
def test_a_plain_jpeg_has_the_same_pixels_however_often_its_size_has_come(file, preprocessing):
    plain, expected = PlainJpegs(preprocessing, Reading(), 256, inf), open_image(file, 256)
    expected = read_pixels(expected, preprocessing)
    for _ in range(RESAMPLER_AFTER + 1):
        assert np.array_equal(plain.open(file).read(), expected)


@pytest.mark.parametrize("resize, interpolation", [(224, "bilinear"), (256, "bilinear"), (235, "bicubic")])
def test_real_photos_have_the_same_pixels(sample_photos, resize, interpolation):
    preprocessing = Preprocessing(resize=resize, interpolation=interpolation)
    plain = PlainJpegs(preprocessing, Reading(), 256, inf)
    for photo in sample_photos * 2:
        for size in (224, 224), (341, 256), (375, 500):
            file = saved(Image.open(photo).convert("RGB").resize(size), "JPEG", quality=90)
            assert np.array_equal(plain.open(file).read(), read_pixels(open_image(file, 256), preprocessing))


@settings(max_examples=300)
@given(st.tuples(sides, sides), pairs, st.sampled_from(FILTERS), st.integers(0, 3))
def test_the_matrices_resize_as_pillow_does(size, full, name, margin):
    assume(size[1] - full[1] <= max(size[0] - full[0], 0))  # Or Pillow may take the columns first.
    resample, window = Image.Resampling[name.upper()], (slice(margin, full[1]), slice(0, full[0] - margin))
    resampler = Resampler(size, full, window, resample)
    for pixels in noise(*size), noise(*size, 1) // 128 * 255:
        expected = np.asarray(Image.fromarray(pixels).resize(full, resample))[window]
        assert np.array_equal(resampler(pixels), expected)


@settings(max_examples=1000)
@given(jpegs(), st.data())
def test_a_damaged_jpeg_is_declined_or_read_as_pillow_reads_it(file, data):
    at = data.draw(st.integers(0, len(file)))
    file = (
        file[:at] + data.draw(st.binary(max_size=2)) + file[at + data.draw(st.sampled_from([0, 1, 2, 200])) :]
    )
    pixels = quickly(file, max_megapixels=1)
    assert pixels is None or np.array_equal(pixels, read_pixels(open_image(file, 1), SMALL))


def test_whatever_needs_more_than_decoding_is_declined():
    exif, whole = Image.Exif(), saved(SCENE, "JPEG")
    exif[0x0112] = 6
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    others = [
        saved(SCENE, "JPEG", exif=exif),
        saved(SCENE, "JPEG", icc_profile=profile),
        saved(SCENE, "JPEG", progressive=True),
        saved(SCENE.convert("CMYK"), "JPEG"),
        saved(SCENE, "MPO", save_all=True, append_images=[SCENE]),
        saved(SCENE, "PNG"),
        whole[:-2],
        whole[:-100] + whole[-2:],
    ]
    assert quickly(whole) is not None and all(quickly(file) is None for file in others)
    assert quickly(whole, max_megapixels=0.001) is None
    assert quickly(whole, Preprocessing((16, 16), 16), Reading(fast_jpeg=True)) is None
    assert quickly(saved(SCENE.resize((2000, 1500)), "JPEG"), Preprocessing(), most_seconds=0.002) is None
