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


def deep_files(scale):
    """The scene in each kind of file that leaves its depth unstated, with the clean picture."""
    colour, plain = (rgb * scale).astype("u2"), (grey * scale).astype("u2")
    opaque = np.full_like(plain, 65535)
    return [
        (tiff(colour, "u2", photometric="rgb"), SCENE),
        *((tiff(plain, dtype), GREY) for dtype in ("u2", "i2", "u4", "f4")),
        (imagecodecs.png_encode(colour), SCENE),
        (imagecodecs.png_encode(np.dstack([colour, opaque])), SCENE),
        (imagecodecs.png_encode(plain), GREY),
        (imagecodecs.png_encode(np.dstack([plain, opaque])), GREY),
        (saved(Image.fromarray(plain), "JPEG2000"), GREY),
        (b"P6 90 60 65535\n" + colour.astype(">u2").tobytes(), SCENE),
    ]


@pytest.mark.parametrize("bits", [10, 12, 13])
def test_a_depth_that_is_in_doubt_is_refused_until_it_is_stated(bits):
    for data, clean in deep_files((2**bits - 1) / 255):
        with pytest.raises(NotAnImageError, match="--bit-depth"):
            read(data)
        pixels = read_pixels(open_image(data, 1), SMALL, Reading(bit_depth=bits))
        assert np.abs(pixels - read(saved(clean, "PNG"))).max() <= 1


def test_fourteen_bits_and_a_hot_pixel_are_in_doubt_too():
    for values in rgb * 64, spotted(grey * 16, 65535):
        with pytest.raises(NotAnImageError, match="--bit-depth"):
            read(imagecodecs.png_encode(values.astype("u2")))


@pytest.mark.parametrize("values", [0 * rgb, rgb // 16 * 257, grey // 16 * 257])
def test_a_black_picture_and_a_dark_one_that_was_widened_from_8_bits_are_in_no_doubt(values):
    clean = Image.fromarray((values / 257).astype("u1"))
    for data in imagecodecs.png_encode(values.astype("u2")), tiff(values, "u2"):
        assert difference(data, clean) == 0


def test_a_faint_alpha_channel_is_no_doubtful_depth():
    faint = np.dstack([rgb * 257, np.full_like(grey, 100)])
    assert (read(tiff(faint, "u2", photometric="rgb", extrasamples=["unassalpha"])) == 255).all()


def with_a_preview(photometric, beneath=True, **options):
    """A TIFF whose first image is a small preview, as in the raw files of Nikon and Sony, and in DNG."""
    with tifffile.TiffWriter(file := BytesIO()) as writer:
        writer.write(np.asarray(SCENE)[::4, ::4], subfiletype=1, subifds=1 if beneath else None, **options)
        writer.write((grey * 16).astype("u2"), photometric=photometric)
    return file.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        with_a_preview("cfa"),
        with_a_preview("cfa", beneath=False),
        with_a_preview("minisblack", extratags=[(50706, "B", 4, (1, 4, 0, 0))]),
        b"II*\0\x10\0\0\0CR\x02\0" + saved(SCENE, "TIFF")[12:],
        b"IIRO" + saved(SCENE, "TIFF")[4:],
        b"IIU\0" + saved(SCENE, "TIFF")[4:],
        b"FUJIFILMCCD-RAW 0201" + saved(SCENE, "JPEG"),
        b"\0\0\0\x18ftypcrx \0\0\0\1crx isom" + saved(SCENE, "JPEG"),
    ],
    ids=["NEF", "sensor data later", "DNG", "CR2", "ORF", "RW2", "RAF", "CR3"],
)
def test_a_raw_photo_is_refused_by_name(data):
    with pytest.raises(NotAnImageError, match="raw photo"):
        read(data)


def test_a_tiff_is_not_answered_from_its_thumbnail_but_may_have_one():
    with pytest.raises(NotAnImageError, match="begins with a thumbnail"):
        read(with_a_preview("minisblack"))
    with tifffile.TiffWriter(file := BytesIO()) as writer:
        writer.write(np.asarray(SCENE), subifds=1)
        writer.write(np.asarray(SCENE)[::4, ::4], subfiletype=1)
    assert difference(file.getvalue(), SCENE) == 0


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
