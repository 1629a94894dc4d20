import numpy as np
import pytest

from gcc_ray import Thumbnails
from gcc_ray.codes.scoring import Scoring
from gcc_ray.outputs import Answer, Vectors, ZeroShot
from gcc_ray.outputs.vectors import unit
from gcc_ray.outputs.zero_shot import BestLabel
from gcc_ray.scheduling import Audit, Policy, Scheduler

SIZE = 64


def pair(rng, cosine):
    """A recovered vector and the exact one, of any length."""
    exact, noise = unit(rng.normal(size=(2, SIZE)))
    across = unit(noise - noise @ exact * exact)
    return 3 * (cosine * exact + np.sqrt(1 - cosine**2) * across), 5 * exact


def test_zero_shot_answers_are_judged_by_their_best_label():
    judge = BestLabel(np.eye(3), scale=10)
    near, far, exact = np.array([[0, 4, 3], [0, 3, 4], [1, 9, 0]], float)
    assert (judge.agreement(near, exact), judge.agreement(far, exact)) == (1, 0)
    assert judge.lead(near) == pytest.approx(2) and BestLabel(np.eye(3)[:1], 10).lead(near) == 0


def test_a_size_is_used_only_once_its_vectors_are_known_to_be_good():
    rng, audit = np.random.default_rng(0), Audit(Vectors(SIZE))
    ladder, vector = Scheduler(Thumbnails(8, 12), Policy(), audit).ladder, np.ones(SIZE)
    assert ladder.answer("good", vector) is None
    for _ in range(8):
        audit.observe("good", *pair(rng, 0.93))
        audit.observe("poor", *pair(rng, 0.58))
    assert ladder.answer("good", vector).expected_agreement == pytest.approx(0.93)
    assert ladder.answer("poor", vector) is None


def test_a_zero_shot_answer_agrees_as_often_as_it_is_expected_to():
    rng, audit = np.random.default_rng(0), Audit(Vectors(SIZE))
    head, texts, expected, agreed = ZeroShot(10, 0, Scoring.SOFTMAX), unit(rng.normal(size=(5, SIZE))), [], []
    for _ in range(1000):
        recovered, exact = pair(rng, 0.9)
        ours, truth = head.scores(audit.answer("small", recovered), texts), head.scores(Answer(exact), texts)
        if ours.expected_agreement is not None:
            expected.append(ours.expected_agreement)
            agreed.append(ours.output.argmax() == truth.output.argmax())
        audit.observe("small", recovered, exact)
    expected, agreed = np.array(expected), np.array(agreed)
    for part in expected < 0.7, expected >= 0.7:
        assert agreed[part].mean() == pytest.approx(expected[part].mean(), abs=0.08)
