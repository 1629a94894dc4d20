import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray import BACC, GCC, LCC, Mosaic, Replication, Thumbnails, Uncoded

KINDS = [GCC, BACC, LCC, Mosaic, Thumbnails, Replication]


def probabilities(shard):
    scores = np.exp(shard.mean(axis=(-1, -2)))
    return scores / scores.sum(axis=-1, keepdims=True)


@given(st.sampled_from(KINDS), st.integers(1, 9), st.integers(0, 12), st.randoms(use_true_random=False))
def test_every_code_keeps_the_contract(kind, k, spares, random):
    code = kind(k, k + spares)
    inputs = np.random.default_rng(k).random((k, 3, 9, 14), np.float32)
    outputs = [probabilities(shard) for shard in code.encode(inputs)]
    survivors = random.sample(range(code.n), random.randint(1, code.n))
    decoded = code.decode([outputs[shard] for shard in survivors], survivors)
    in_order = pickle.loads(pickle.dumps(code)).decode(
        [outputs[s] for s in sorted(survivors)], sorted(survivors)
    )

    assert len(outputs) == code.n
    assert decoded.values.shape == (k, 3) and decoded.values.dtype == np.float32
    assert np.isfinite(decoded.values).all()
    np.testing.assert_array_equal(decoded.values, in_order.values)
    np.testing.assert_allclose(decoded.values[decoded.exact], probabilities(inputs)[decoded.exact], rtol=1e-6)
    assert not (decoded.exact & decoded.missing).any()


@pytest.mark.parametrize("kind", KINDS)
def test_one_input_is_replicated(kind):
    code, image = kind(8, 12).resized(1), np.random.default_rng(0).random((1, 3, 4, 4))
    assert code.n == 2
    assert all(np.array_equal(shard, image[0]) for shard in code.encode(image))


@pytest.mark.parametrize(
    "attempt, cause",
    [
        (lambda: GCC(0, 3), "1 <= k <= n"),
        (lambda: Replication(4, 3), "1 <= k <= n"),
        (lambda: GCC(2, 3).encode(np.zeros(3)), "takes 2 inputs"),
        (lambda: GCC(2, 3).decode([], []), "nothing to decode"),
        (lambda: GCC(2, 3).decode([1, 2], [0, 0]), "twice"),
        (lambda: GCC(2, 3).decode([1], [-1]), "from 0 to 2"),
        (lambda: GCC(2, 3).decode([1, 2], [True, False]), "shard indices"),
        (lambda: GCC(2, 3).decode([1], [0, 1]), "as many outputs"),
        (lambda: Mosaic(2, 3).encode(np.zeros((2, 5))), "must be an image"),
    ],
)
def test_misuse_names_the_cause(attempt, cause):
    with pytest.raises(ValueError, match=cause):
        attempt()


def test_replication_and_uncoded_know_what_is_lost():
    assert Replication(3, 5).encode([7, 8, 9]).tolist() == [7, 8, 9, 7, 8]
    assert Replication(3, 5).decode([8, 7], [4, 0]).missing.tolist() == [False, False, True]
    assert Uncoded(2).decode([5], [1]).exact.tolist() == [False, True]


def test_bacc_is_berruts_formula_with_signs_by_rank():
    code, survivors, y = BACC(4, 10), [0, 1, 4, 6, 9], np.array([1.0, 3, -2, 0, 5])
    alpha, beta = GCC(4, 10).alpha, GCC(4, 10).beta

    def berrut(knots, values, at):
        weights = (-1.0) ** np.arange(len(knots)) / (at[:, None] - knots)
        return weights @ values / weights.sum(axis=1)

    np.testing.assert_allclose(code.encode(y[:4]), berrut(alpha, y[:4], beta))
    np.testing.assert_allclose(code.decode(y, survivors).values, berrut(beta[survivors], y, alpha))


@given(st.permutations(range(20)), st.integers(0, 7))
def test_lcc_is_exact_up_to_its_threshold(order, lost):
    code, inputs, survivors = LCC(5, 20), np.random.default_rng(lost).uniform(-1, 1, (5, 3)), order[lost:]
    decoded = code.decode((code.encode(inputs) ** 3)[survivors], survivors)
    assert np.mean((decoded.values - inputs**3) ** 2) < 1e-12
    assert not decoded.missing.any()


def test_lcc_loses_to_gcc_beyond_its_threshold():
    from benchmarks.paper.workloads import cubic
    from gcc_ray.tuning.stragglers import Random

    trial = cubic(5, 5, seed=0)
    assert trial.score(LCC(5, 20), Random(10)).mse.mean() > trial.score(GCC(5, 20), Random(10)).mse.mean()
    assert LCC(5, 20).missing(range(12)).all()
