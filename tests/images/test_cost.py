"""A file's time is called certain only if its header bounds it."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.images.cost import decoding_cost
from tests.images.test_reading import SCENE, png_header, read, saved
from tests.images.test_resizing import ADOBE, SRGB, turned

PLAIN, PROGRESSIVE = saved(SCENE, "JPEG"), saved(SCENE, "JPEG", progressive=True)


def with_segments(kind, content, count=1):
    return PLAIN[:2] + (struct.pack(">BBH", 0xFF, kind, len(content) + 2) + content) * count + PLAIN[2:]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"progressive": True},
        {"exif": turned(6)},
        {"icc_profile": ADOBE},
        {"comment": "a", "xmp": b"<x/>"},
    ],
)
@pytest.mark.parametrize("mode", ["RGB", "L", "CMYK"])
def test_ordinary_jpegs_are_certain_and_larger_ones_dearer(options, mode):
    small, large = (
        decoding_cost(saved(SCENE.resize((n, n)).convert(mode), "JPEG", **options)) for n in (90, 900)
    )
    assert small.certain and large.certain and small.seconds < large.seconds


@pytest.mark.parametrize(
    "file",
    [
        with_segments(0xFE, b"", 1000),
        with_segments(0xED, bytes(60_000), 5),
        with_segments(0xE1, b"Exif\0\0II*\0\x08\0\0\0\xff\x0f" + bytes(50_000)),
        with_segments(0xE2, b"MPF\0MM\0*\0\0\0\x08\x0f\xff" + bytes(50_000)),
        PLAIN[:20] + bytes(1000) + PLAIN[20:],
        PLAIN.replace(b"\xff\xc0", b"\xff\xc9"),
        PROGRESSIVE[:-2] + PROGRESSIVE[PROGRESSIVE.rindex(b"\xff\xda") : -2] * 100,
        PLAIN[:100],
        saved(SCENE, "PNG"),
    ],
    ids=["segments", "metadata", "tags", "pictures", "junk", "arithmetic", "scans", "cut", "PNG"],
)
def test_a_file_that_may_take_any_time_is_not(file):
    assert not decoding_cost(file).certain


def test_a_profile_costs_nothing_once_it_is_known_to_be_srgb():
    srgb, adobe = (saved(SCENE, "JPEG", icc_profile=profile) for profile in (SRGB, ADOBE))
    read(srgb), read(adobe)
    assert decoding_cost(srgb).seconds < 1.1 * decoding_cost(PLAIN).seconds < decoding_cost(adobe).seconds


def test_a_small_file_of_many_pixels_is_dear():
    assert decoding_cost(png_header(10_000, 10_000)).seconds > 0.5


@given(st.sampled_from([PLAIN, PROGRESSIVE, saved(SCENE, "JPEG", exif=turned(3))]), st.data())
def test_any_damage_has_a_cost(file, data):
    at = data.draw(st.integers(0, 700))
    file = (
        file[:at] + data.draw(st.binary(max_size=4)) + file[at + data.draw(st.sampled_from([0, 2, 9999])) :]
    )
    assert decoding_cost(file).seconds > 0
