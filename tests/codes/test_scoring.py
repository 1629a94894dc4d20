import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import expit, softmax

from gcc_ray.codes import CodeSpec
from gcc_ray.codes.scoring import Scoring

ACTIVATIONS = {Scoring.SOFTMAX: lambda x: softmax(x, -1), Scoring.SIGMOID: expit, Scoring.NONE: np.copy}
logits = arrays(float, st.integers(2, 6), elements=st.floats(-8, 8))


@given(st.sampled_from(Scoring), logits)
def test_scores_go_to_logits_and_back(scoring, logits):
    scores = ACTIVATIONS[scoring](logits)
    np.testing.assert_allclose(scoring.scores(scoring.logits(scores)), scores, atol=1e-9)
    np.testing.assert_allclose(scoring.tidy(scores), scores, atol=1e-9)
    assert scoring.agree(scores, scores) and min(scoring.decidedness(scores)) >= 0


@pytest.mark.parametrize(
    "scoring, recovered, exact, agrees",
    [
        (Scoring.SIGMOID, [0.9, 0.6], [0.6, 0.9], True),
        (Scoring.SIGMOID, [0.9, 0.4], [0.9, 0.6], False),
        (Scoring.SIGMOID, [0.4], [0.6], False),
        (Scoring.NONE, [-3, -1], [-9, -2], True),
        (Scoring.NONE, [-21], [-20], True),
        (Scoring.NONE, [-25], [-20], False),
    ],
)
def test_agreement(scoring, recovered, exact, agrees):
    assert scoring.agree(np.array(recovered), np.array(exact)) == agrees


@pytest.mark.parametrize("scoring", [Scoring.SIGMOID, Scoring.NONE])
@pytest.mark.parametrize("any_size", [True, False])
def test_a_lost_images_scores_keep_their_meaning(scoring, any_size):
    """The model is linear in the mean colour, so a thumbnail or a strip loses nothing."""

    def model(shard):
        return ACTIVATIONS[scoring]((shard.mean(axis=(-2, -1)) - 100) / 30)

    images = np.broadcast_to(
        np.array([[200, 190, 20], [30, 160, 40]], np.uint8)[..., None, None], (2, 3, 28, 28)
    )
    code = CodeSpec("mosaic", 2, 3).build(any_size, scoring)
    shards = code.encode(images)
    decoded = code.decode([model(shards[1]), model(shards[2])], [1, 2])
    np.testing.assert_allclose(decoded.values, model(images), atol=0.03)
