import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.special import softmax

from gcc_ray import Mosaic, Replication, Thumbnails
from tests.models.conftest import one_thread  # noqa: F401

IMAGES = np.random.default_rng(0).integers(0, 256, (3, 3, 224, 224), np.uint8)


def test_a_strip_is_the_centre_of_its_image():
    shards = Mosaic(2, 3).encode(IMAGES[:2])
    assert shards.dtype == np.uint8
    np.testing.assert_array_equal(shards[2], np.concatenate(IMAGES[:2, ..., 56:168], axis=-1))


def test_a_thumbnail_agrees_with_pillow():
    spare = Thumbnails(2, 3).encode(IMAGES[:2].astype(np.float32))[2]
    expected = Image.fromarray(IMAGES[1, 0, 17:207, 17:207].astype(np.float32)).resize(
        (160, 160), Image.BICUBIC
    )
    assert spare.shape == (2, 3, 160, 160)
    np.testing.assert_allclose(spare[1, 0], expected, atol=0.01)


@given(st.sampled_from([Mosaic, Thumbnails]), st.integers(1, 12), st.integers(0, 20))
def test_from_redundancy_two_on_it_is_replication(kind, k, extra):
    assert kind(k, 2 * k + extra).sources.tolist() == Replication(k, 2 * k + extra).sources.tolist()


@given(st.sampled_from([Mosaic, Thumbnails]), st.integers(1, 17))
def test_at_one_and_a_half_any_one_loss_is_covered(kind, k):
    code = kind(8, 12).resized(k)
    assert not any(code.missing(np.delete(np.arange(code.n), lost)).any() for lost in range(code.n))


def test_only_thumbnails_recover_both_of_a_pair():
    assert Mosaic(2, 3).missing([2]).all()
    assert Mosaic(2, 3).missing([0]).tolist() == [False, True]
    decoded = Thumbnails(2, 3).decode([[[0.9, 0.1], [0.2, 0.8]]], [2])
    assert decoded.values.tolist() == [[0.9, 0.1], [0.2, 0.8]]
    assert not decoded.missing.any() and not decoded.exact.any()


@pytest.mark.parametrize("classes", [2, 10, 1000])
@pytest.mark.parametrize("alike", [False, True])
@pytest.mark.parametrize("k", [2, 3])
def test_a_linear_model_is_recovered(classes, alike, k):
    logits = np.random.default_rng(0).normal(size=(k, classes)) * 0.3
    logits[0, 0] += 9
    logits[1:, 0 if alike else 1] += 9
    outputs = softmax([*logits[1:], logits.mean(axis=0)], axis=1)
    assert Mosaic(k, k + 1).decode(outputs, range(1, k + 1)).values[0].argmax() == 0


def test_saturated_and_uniform_outputs_give_distributions():
    for outputs in np.eye(100)[[3, 3]], np.eye(100)[[3, 4]], np.full((2, 100), 0.01):
        values = Mosaic(2, 3).decode(outputs, [1, 2]).values
        np.testing.assert_allclose(values.sum(axis=1), 1)


def test_real_photos_are_recovered_better_than_by_replication(shared_data, tmp_path):
    from benchmarks.photos import Photos
    from benchmarks.recovery import hits, recovered

    photos = Photos(shared_data / "photos", "resnet18.a1_in1k", tmp_path)
    trial = photos.trial(photos.reporting, 2, 40)
    for code in Mosaic(2, 3), Thumbnails(2, 3):
        assert (
            hits(recovered(code, trial), trial.labels).mean() > 0.75 * hits(trial.truths, trial.labels).mean()
        )
