"""One picture, as instruments and editors save it."""

from io import BytesIO

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from gcc_ray.errors import DamagedImageError, NotAnImageError, TooLargeError
from gcc_ray.images.reading import Reading, open_image, read_pixels
from tests.images.test_reading import GREY, SCENE, SMALL, difference, read, saved

rgb, grey = np.asarray(SCENE, float), np.asarray(GREY, float)


def tiff(values, dtype, **options):
    file = BytesIO()
    tifffile.imwrite(file, values.astype(dtype), **options)
    return file.getvalue()


def spotted(values, spot):
    values = values.copy()
    values[0, 0] = spot
    return values


PLANAR = {"photometric": "rgb", "planarconfig": "separate"}
FILES = {
    "16-bit planes": (tiff(rgb.transpose(2, 0, 1) * 257, "u2", **PLANAR), SCENE),
    "16-bit tiles, LZW": (tiff(rgb * 257, ">u2", photometric="rgb", tile=(16, 16), compression="lzw"), SCENE),
    "white is zero": (tiff((255 - grey) * 257, "u2", photometric="miniswhite"), GREY),
    "signed": (tiff(grey * 128, "i2"), GREY),
    "signed, all its range": (tiff(grey * 257 - 32768, "i2"), GREY),
    "a NaN": (tiff(spotted(grey / 255, np.nan), "f4"), GREY),
    "a hot pixel": (tiff(spotted(grey / 255, 900), "f4"), GREY),
    "float colour": (tiff(rgb / 255, "f2", photometric="rgb"), SCENE),
    "float64 to 255": (tiff(grey, "f8"), GREY),
    "12 bits, stated": (tiff(grey * 16, "u2", extratags=[(281, "H", 1, 4095)]), GREY),
    "PPM": (saved(SCENE, "PPM"), SCENE),
    "10-bit PGM": (b"P5 90 60 1023\n" + (grey * 4).astype(">u2").tobytes(), GREY),
    "JPEG 2000": (saved(SCENE, "JPEG2000"), SCENE),
    "JPEG with no end marker": (saved(SCENE, "JPEG", quality=95)[:-2], SCENE),
    "progressive, with none": (saved(SCENE, "JPEG", quality=95, progressive=True)[:-2], SCENE),
}


@pytest.mark.parametrize("name", FILES)
def test_it_gives_the_picture(name):
    assert difference(*FILES[name]) < 1.2


def test_a_png_with_a_long_history():
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", "<step/>" * 400_000, zip=True)
    assert difference(saved(SCENE, "PNG", pnginfo=text), SCENE) == 0


def test_a_depth_that_the_file_does_not_state_is_a_setting():
    for data in tiff(rgb * 16, "u2", photometric="rgb"), imagecodecs.png_encode((rgb * 16).astype("u2")):
        assert read(data).max() <= 16
        pixels = read_pixels(open_image(data, 1), SMALL, Reading(bit_depth=12))
        assert np.abs(pixels - read(saved(SCENE, "PNG"))).max() <= 1


def test_ignoring_profiles_gives_the_stored_values():
    data = saved(SCENE, "PNG", icc_profile=imagecodecs.cms_profile("adobergb"))
    stored = SMALL.pixels(Image.open(BytesIO(data)).convert("RGB"))
    assert np.abs(read(data) - stored).mean() > 3
    assert (read_pixels(open_image(data, 1), SMALL, Reading(ignore_colour_profiles=True)) == stored).all()


@pytest.mark.parametrize("progressive", [False, True])
def test_a_jpeg_that_lacks_more_than_its_end_is_refused(progressive):
    data = saved(SCENE, "JPEG", quality=95, progressive=progressive)
    for end in [*range(700, len(data) - 4, 37), data.rindex(b"\xff\xda")]:
        with pytest.raises((DamagedImageError, NotAnImageError)):
            read(data[:end])


@pytest.mark.parametrize(
    "data, error, cause",
    [
        (imagecodecs.jpegls_encode(np.asarray(GREY)), NotAnImageError, "JPEG-LS"),
        (
            imagecodecs.jpeg8_encode((grey * 16).astype("u2"), bitspersample=12),
            NotAnImageError,
            "12-bit JPEG",
        ),
        (bytes(128) + b"DICM" + bytes(99), NotAnImageError, "DICOM"),
        (saved(SCENE, "PDF"), NotAnImageError, "PDF"),
        (b'<?xml version="1.0"?>\n<svg/>', NotAnImageError, "SVG"),
        (tiff(grey, "f4")[:9000], DamagedImageError, "truncated"),
        (
            tiff(np.zeros((600, 600, 3)), "f8", photometric="rgb", compression="zlib"),
            TooLargeError,
            "count as",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_kind(data, error, cause):
    with pytest.raises(error, match=cause):
        read_pixels(open_image(data, 1), SMALL)
