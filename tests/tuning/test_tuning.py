import json
from itertools import combinations

import numpy as np
import pytest
from scipy.special import softmax

from gcc_ray.codes import CodeSpec
from gcc_ray.codes.plan import Plan, code_in_force
from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError
from gcc_ray.tuning.fitting import Fitter
from gcc_ray.tuning.stragglers import Consecutive, Independent, Random, Worst, parse_stragglers
from gcc_ray.tuning.trial import Memo, Trial
from gcc_ray.tuning.tuner import Candidate, choose, cross_validate, families

RNG = np.random.default_rng(0)
# A plan of format version 1, as users have it on disk. It must open in every release.
VERSION_1 = {
    "version": 1,
    "model": "resnet18.a1_in1k",
    "code": {"name": "gcc", "k": 2, "n": 3, "points": [[-0.5, 0.5], [-0.5, 0.1, 0.5]], "lambda_dec": 0.001},
    "measured": {"images": 64, "stragglers": "random:1", "agreement": 0.9, "mse": 0.1},
}


def test_random_consecutive_and_independent_stragglers():
    assert {len(kept) for kept in Random(3).survivors(10, RNG, None, 20)} == {7}
    assert [kept.tolist() for kept in Consecutive(2).survivors(4, RNG, None, 20)] == [[2, 3], [0, 3], [0, 1]]
    assert np.mean([len(kept) for kept in Independent(0.3).survivors(50, RNG, None, 200)]) == pytest.approx(
        35, abs=1
    )


def test_the_worst_case_is_searched_in_full_or_says_that_it_was_not():
    losses = {kept: RNG.random() for size in range(5, 9) for kept in combinations(range(8), size)}
    [worst] = Worst(3).survivors(8, RNG, lambda kept: losses[tuple(kept)], 1)
    assert losses[tuple(worst)] == max(loss for kept, loss in losses.items() if len(kept) == 5)
    assert Worst(3).describe(8) == "worst:3" and "lower bound" in Worst(3).describe(80)
    assert np.setdiff1d(
        range(80), Worst(2).survivors(80, RNG, lambda kept: -np.isin([5, 60], kept).sum(), 1)[0]
    ).tolist() == [5, 60]


@pytest.mark.parametrize("text", ["", "random", "random:-1", "worst:1.5", "independent:1", "sometimes:2"])
def test_a_wrong_straggler_model_is_refused(text):
    with pytest.raises(ConfigError):
        parse_stragglers(text)


@pytest.mark.parametrize(
    "fit, points", [("lambda_dec", "chebyshev"), ("decoder", "chebyshev"), ("points", "systematic")]
)
def test_each_fit_beats_its_start_on_batches_that_it_has_not_seen(fit, points):
    inputs = np.random.default_rng(0).normal(size=(24, 6, 30))
    trial = Trial(lambda xs: [softmax(9 * x) for x in xs], inputs)
    spec, stragglers = CodeSpec("gcc", 6, 12, points=points), Random(5)
    fitted = getattr(Fitter(trial, stragglers), fit)(spec, np.arange(12))
    assert trial.score(fitted, stragglers).mse[12:].mean() < trial.score(spec, stragglers).mse[12:].mean()


@pytest.mark.parametrize("k, n", [(1, 2), (2, 2), (3, 7)])
def test_every_family_is_fitted_at_the_smallest_sizes(k, n):
    images = np.random.default_rng(0).random((4, k, 3, 4, 4), np.float32)
    trial, stragglers = (
        Trial(lambda xs: [softmax(x[..., 0, 0], axis=-1) for x in xs], images, draws=3),
        Worst(1),
    )
    candidates = list(cross_validate(trial, stragglers, families(trial, stragglers, n, any_size=True)))
    assert len(candidates) == 10 and all(np.isfinite(candidate.mse).all() for candidate in candidates)
    for candidate in candidates:
        assert (
            Plan.model_validate_json(Plan(model="m", code=candidate.spec).model_dump_json()).code
            == candidate.spec
        )


def test_the_default_is_left_only_for_a_clear_winner():
    def candidate(*agreement):
        return Candidate("", CodeSpec("gcc", 2, 3), np.zeros(4), np.array(agreement))

    default, lucky, better = (
        candidate(0.8, 0.8, 0.8, 0.8),
        candidate(1, 0.6, 1, 0.9),
        candidate(0.84, 0.85, 0.86, 0.85),
    )
    assert choose([default, lucky]) is default
    assert choose([default, lucky, better]) is better


def test_outputs_are_cached_on_disk(tmp_path):
    Memo(lambda xs: [2 * x for x in xs], tmp_path)([np.ones(2)])
    assert Memo(None, tmp_path)([np.ones(2)])[0].tolist() == [2, 2]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_version_1_plan_opens_whole(tmp_path, encoding):
    path = tmp_path / "plan.json"
    path.write_text(json.dumps(VERSION_1, indent=1), encoding, newline="\r\n")
    settings, spec = code_in_force(Settings(plan=path))
    assert (settings.code, settings.batch_size, settings.redundancy, settings.lambda_dec) == (
        "gcc",
        2,
        1.5,
        0.001,
    )
    assert spec.build(False).beta.tolist() == [-0.5, 0.1, 0.5]
    Plan.load(path).save(tmp_path / "again.json")
    assert Plan.load(tmp_path / "again.json") == Plan.load(path)


@pytest.mark.parametrize(
    "text, settings, cause",
    [
        (json.dumps(VERSION_1), {"model": "resnet50"}, "for the model resnet18.a1_in1k, not resnet50"),
        (json.dumps(VERSION_1), {"weights": __file__}, "other weights"),
        (json.dumps(VERSION_1), {"code": "bacc"}, "the plan sets --code to gcc"),
        (json.dumps(VERSION_1 | {"version": 2, "new": 1}), {}, "version 2, newer"),
        (json.dumps(VERSION_1)[:50], {}, "damaged: it is not JSON"),
        (json.dumps(VERSION_1).replace('"n": 3', '"n": 4'), {}, "damaged: beta must be 4"),
        (json.dumps(VERSION_1).replace('"k": 2', '"k": "two"'), {}, "damaged: code.k"),
        (json.dumps(VERSION_1).replace("lambda_dec", "lamda_dec"), {}, "damaged: code.lamda_dec"),
        ("[]", {}, "no format version"),
    ],
)
def test_a_wrong_plan_is_refused_with_the_cause(tmp_path, text, settings, cause):
    (tmp_path / "plan.json").write_text(text)
    with pytest.raises(ConfigError, match=cause):
        code_in_force(Settings(plan=tmp_path / "plan.json", **settings))


def test_a_failed_save_leaves_the_old_plan(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "plan.json").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(ConfigError, match="No space"):
        Plan(**VERSION_1).save(tmp_path / "plan.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
