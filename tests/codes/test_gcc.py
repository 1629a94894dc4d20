import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, make_smoothing_spline
from scipy.optimize import minimize

from gcc_ray import GCC, CalibratedGCC
from gcc_ray.codes.numerics.kernel import sobolev_kernel
from gcc_ray.codes.numerics.spline import spline_matrix

lambdas = st.just(0.0) | st.floats(-9, 0).map(lambda exponent: 10**exponent)
points = st.sampled_from(["chebyshev", "equidistant"])


@st.composite
def sizes(draw, least):
    k = draw(st.integers(least, 24))
    n = draw(st.integers(k, 64))
    return k, n, draw(st.permutations(range(n)))[: draw(st.integers(least, n))]


def scipy_spline(x, y, at, smoothing):
    spline = (
        make_smoothing_spline(x, y, lam=len(x) * smoothing)
        if smoothing
        else CubicSpline(x, y, bc_type="natural")
    )
    inside = np.clip(at, x[0], x[-1])
    return spline(inside) + (at - inside)[:, None] * spline(inside, 1)


@given(sizes(5), points, lambdas, lambdas)
def test_agrees_with_scipy(size, points, lambda_enc, lambda_dec):
    k, n, survivors = size
    code, inputs = GCC(k, n, points, lambda_enc, lambda_dec), np.random.default_rng(n).normal(size=(k, 3))
    shards = code.encode(inputs)
    np.testing.assert_allclose(shards, scipy_spline(code.alpha, inputs, code.beta, lambda_enc), atol=1e-5)
    ascending = np.sort(survivors)
    expected = scipy_spline(code.beta[ascending], np.tanh(shards[ascending]), code.alpha, lambda_dec)
    np.testing.assert_allclose(code.decode(np.tanh(shards)[survivors], survivors).values, expected, atol=1e-5)


def test_chebyshev_points_are_the_papers():
    code = GCC(8, 20)
    np.testing.assert_allclose(code.alpha, -np.cos((2 * np.arange(1, 9) - 1) * np.pi / 16))
    np.testing.assert_allclose(code.beta, -np.cos(np.arange(20) * np.pi / 19))


@pytest.mark.parametrize("count", [2, 3, 4])
def test_few_knots_give_the_minimiser(count):
    knots, y = np.array([-0.9, -0.2, 0.3, 0.8])[:count], np.array([1.0, -1, 2, 0])[:count]
    fine = np.linspace(knots[0], knots[-1], 4001)

    def objective(fitted):
        curvature = CubicSpline(knots, fitted, bc_type="natural")(fine, 2)
        return np.mean((fitted - y) ** 2) + 0.01 * np.trapezoid(curvature**2, fine)

    np.testing.assert_allclose(spline_matrix(knots, knots, 0.01) @ y, minimize(objective, y).x, atol=1e-4)


@given(sizes(2), points, lambdas, lambdas)
def test_affine_function_of_a_line_is_exact_from_any_two_survivors(size, points, lambda_enc, lambda_dec):
    k, n, survivors = size
    code = GCC(k, n, points, lambda_enc, lambda_dec)
    inputs = np.outer(code.alpha, [2, -1]) + 0.5
    decoded = code.decode((3 * code.encode(inputs) + 1)[survivors], survivors)
    np.testing.assert_allclose(decoded.values, 3 * inputs + 1, atol=1e-5)


@given(sizes(1))
def test_affine_function_of_any_inputs_is_exact_on_systematic_points(size):
    k, n, _ = size
    code, inputs = GCC(k, n, "systematic"), np.random.default_rng(k).normal(size=(k, 2))
    decoded = code.decode(3 * code.encode(inputs) + 1, range(n))
    assert decoded.exact.all()
    np.testing.assert_array_equal(decoded.values, 3 * inputs + 1)


@given(sizes(1), lambdas)
def test_systematic_answer_is_exact_when_its_own_shard_is_back(size, smoothing):
    k, n, survivors = size
    code, inputs = GCC(k, n, "systematic", smoothing, smoothing), np.random.default_rng(k).normal(size=(k, 2))
    shards = code.encode(inputs)
    back = [any(np.array_equal(shards[shard], x) for shard in survivors) for x in inputs]
    decoded = code.decode(np.sin(shards)[survivors], survivors)
    assert decoded.exact.tolist() == back
    np.testing.assert_array_equal(decoded.values[back], np.sin(inputs)[back])


def test_one_survivor_gives_a_constant_and_leaves_far_inputs_missing():
    decoded = GCC(8, 12).decode([[4.0]], [0])
    assert decoded.values.tolist() == [[4.0]] * 8
    assert decoded.missing.tolist() == [False] + [True] * 7
    assert not decoded.exact.any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_banded_product_equals_the_dense_one(dtype):
    code, inputs = GCC(200, 450), np.random.default_rng(0).normal(size=(200, 5)).astype(dtype)
    shards = code.encode(inputs)
    assert shards.dtype == dtype
    np.testing.assert_allclose(shards, code.encoding_matrix @ inputs, atol=20 * np.finfo(dtype).eps)


def test_pixels_become_float32_and_are_not_clipped():
    shards = GCC(4, 9).encode(np.array([0, 255, 0, 255], np.uint8))
    assert shards.dtype == np.float32
    assert shards.min() < 0 and shards.max() > 255


def test_sobolev_kernel_is_its_integral():
    u, t = np.linspace(-1, 1, 20001), np.array([-0.7, 0.1, 0.9])
    ramps = np.maximum(t[:, None] - u, 0)
    integral = np.trapezoid(ramps[:, None] * ramps, u)
    np.testing.assert_allclose(sobolev_kernel(t, t), 1 + np.outer(t, t) + integral, atol=1e-6)


@pytest.mark.parametrize("gamma", [1e-6, 1e-3, 0.1])
def test_kernel_encoder_agrees_with_lbfgs(gamma):
    code, inputs = (
        GCC(5, 11, encoder="kernel", lambda_enc=gamma),
        np.random.default_rng(0).normal(size=(5, 2)),
    )
    # With K_alpha = L L' and Z = L'^-1 W, the squared norm is |W|^2, which L-BFGS finds well conditioned.
    root = np.linalg.cholesky(sobolev_kernel(code.alpha, code.alpha))

    def objective(w):
        return np.sum((root @ w.reshape(5, 2) - inputs) ** 2) / 5 + gamma * (w @ w + 4 * (w @ w) ** 2)

    w = minimize(
        objective, np.zeros(10), method="L-BFGS-B", jac="3-point", options={"ftol": 0, "gtol": 1e-10}
    ).x
    expected = sobolev_kernel(code.beta, code.alpha) @ np.linalg.solve(root.T, w.reshape(5, 2))
    np.testing.assert_allclose(code.encode(inputs), expected, atol=1e-4)


def test_calibrated_decoder_is_the_least_squares_map():
    code, inputs = GCC(4, 7), np.random.default_rng(0).normal(size=(30, 4, 6))
    truths, outputs = np.sin(inputs), np.sin([code.encode(batch) for batch in inputs])
    survivors = [0, 2, 3, 6]
    features, targets = (a.transpose(0, 2, 1).reshape(-1, 4) for a in (outputs[:, survivors], truths))
    expected = np.linalg.lstsq(features, targets)[0].T @ outputs[0, survivors]
    decoded = CalibratedGCC.fit(code, truths, outputs).decode(outputs[0, survivors], survivors)
    np.testing.assert_allclose(decoded.values, expected, atol=1e-8)


def test_error_falls_at_least_as_the_cube_of_n():
    from benchmarks.paper.workloads import smooth
    from gcc_ray.tuning.stragglers import Consecutive

    sizes, trial = [24, 48, 96], smooth(8, 3, seed=0)
    errors = [trial.score(GCC(8, n), Consecutive(3)).mse.mean() for n in sizes]
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] <= -3


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"points": "random"}, "points must be"),
        ({"points": ([0, 0], [0, 1, 2])}, "alpha must be 2 finite, strictly ascending"),
        ({"points": ([0, 1], [0, 1])}, "beta must be 3"),
        ({"lambda_dec": -1}, "lambda_dec"),
        ({"lambda_enc": float("nan")}, "lambda_enc"),
        ({"encoder": "learned"}, "encoder must be"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        GCC(2, 3, **options)
