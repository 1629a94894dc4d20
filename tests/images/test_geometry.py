import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from gcc_ray.images.geometry import Geometry
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.images.reading import Reading, open_image, read_photo
from tests.any_model import red_box

PREPROCESSINGS = [
    Preprocessing((96, 96), 110),
    Preprocessing((64, 128), (64, 128)),
    Preprocessing((96, 128), (110, 140), fit="cover"),
    Preprocessing((128, 96), (128, 96), fit="contain", pad=114),
    Preprocessing((96, 96), (110, 110), fit="zoom", round_down=True),
    Preprocessing(fit="whole"),
]


@given(st.sampled_from(PREPROCESSINGS), st.integers(60, 400), st.integers(60, 400), st.booleans())
def test_what_the_model_sees_is_mapped_back_to_where_it_is_in_the_upright_photo(
    preprocessing, width, height, turned
):
    side = min(width, height) // 5
    box = width // 2 - side, height // 2 - side // 2, width // 2 + side // 2, height // 2 + side
    pixels, size = read_photo(open_image(red_box((width, height), box, turned), 1), preprocessing, Reading())
    image, red = Geometry.of(preprocessing, pixels, size), pixels[0] > 127
    slack = 1 + max(image.region.width / red.shape[1], image.region.height / red.shape[0])
    assert image.size == (width, height)
    assert image.boxes([Image.fromarray(red).getbbox()])[0] == pytest.approx(box, abs=slack)
    for mask in (
        image.mask(red),
        image.mask(red.astype(np.float32)) > 0.5,
        image.mask(red[None].repeat(2, 1))[0],
    ):
        assert mask.shape == (height, width) and Image.fromarray(mask).getbbox() == pytest.approx(
            box, abs=slack
        )


def test_what_the_crop_has_cut_off_is_0_and_padding_is_cut_off():
    crop = Geometry.of(Preprocessing((50, 50), 50), np.zeros((3, 50, 50)), (200, 100))
    for ones in np.ones((5, 5), np.float32), np.ones((5, 5), int):
        assert (
            Image.fromarray(crop.mask(ones) == 1).getbbox() == (50, 0, 150, 100)
            and crop.mask(ones).sum() == 10**4
        )
    padded = Geometry.of(Preprocessing((50, 50), (50, 50), fit="contain"), np.zeros((3, 50, 50)), (500, 100))
    assert padded.boxes([0, 0, 50, 50]).tolist() == [0, 0, 500, 100] and padded.boxes([]).shape == (0, 4)
