"""Our reading of a JPEG's header against Pillow's."""

from io import BytesIO
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from gcc_ray.errors import RequestError
from gcc_ray.images import reading
from gcc_ray.images.jpeg import ordinary_jpeg
from tests.images.test_reading import SCENE, SMALL, saved
from tests.images.test_resizing import ADOBE, turned

XMP = b'<rdf:Description tiff:Orientation="8"/>'


def big_endian(orientation):
    exif = turned(orientation)
    exif.endian = ">"
    return exif


@st.composite
def jpegs(draw):
    options = {
        "progressive": st.booleans(),
        "subsampling": st.integers(0, 2),
        "restart_marker_rows": st.integers(1, 3),
        "exif": st.builds(turned, st.integers(0, 9)) | st.builds(big_endian, st.integers(1, 8)),
        "xmp": st.just(XMP),
        "icc_profile": st.sampled_from([ADOBE, ADOBE + bytes(70_000)]),
    }
    image = SCENE.convert(draw(st.sampled_from(["RGB", "RGB", "L", "CMYK"])))
    return saved(image, "JPEG", **draw(st.fixed_dictionaries({}, optional=options)))


def outcome(file):
    try:
        return reading.read_pixels(reading.open_image(file, 1), SMALL).tobytes()
    except RequestError as error:
        return type(error)


def outcome_by_pillow(file):
    with patch.object(reading, "ordinary_jpeg", lambda _: None):
        return outcome(file)


@settings(max_examples=300)
@given(jpegs())
def test_the_header_and_the_pixels_are_pillows(file):
    ours, theirs = ordinary_jpeg(file), Image.open(BytesIO(file))
    assert (ours.size, ours.mode, ours.profile) == (theirs.size, theirs.mode, theirs.info.get("icc_profile"))
    assert ours.orientation == theirs.getexif().get(0x0112, 1)
    assert ours.mode == "CMYK" or np.array_equal(ours.decode(file), theirs)
    assert outcome(file) == outcome_by_pillow(file)


@settings(max_examples=1000)
@given(jpegs(), st.data())
@pytest.mark.filterwarnings("ignore")
def test_damage_gives_the_pixels_or_the_error_that_pillow_gives(file, data):
    at = data.draw(st.integers(0, len(file)) | st.integers(0, 700))
    cut = data.draw(st.sampled_from([0, 1, 2, 200, len(file)]))
    damaged = file[:at] + data.draw(st.binary(max_size=2)) + file[at + cut :]
    # Pillow gives up on EXIF at a damaged tag, and so can miss an orientation that is whole.
    assert outcome(damaged) in (outcome_by_pillow(damaged), outcome(file))
