"""How well the audit predicts, and what it costs."""

import numpy as np
import pytest

from gcc_ray.outputs import Classes
from gcc_ray.scheduling import Audit
from tests.scheduling.rig import EIGHT, Rig


def test_the_audit_is_calibrated_for_each_read_on_samples_that_it_has_not_seen():
    rng, audit, luck = np.random.default_rng(0), Audit(Classes()), {"large": 0.5, "small": 0}

    def sample(read):
        recovered = rng.dirichlet([0.4] * 5)
        return recovered, recovered if rng.random() < luck[read] else np.eye(5)[rng.choice(5, p=recovered)]

    for read in list(luck) * 1000:
        audit.observe(read, *sample(read))
    for read in luck:
        unseen = [sample(read) for _ in range(3000)]
        expected = np.array([audit.expected_agreement(read, recovered) for recovered, _ in unseen])
        agreed = np.array([recovered.argmax() == exact.argmax() for recovered, exact in unseen])
        assert (
            max(abs(expected[b].mean() - agreed[b].mean()) for b in np.array_split(expected.argsort(), 4))
            < 0.05
        )
    assert audit.expected_agreement("never seen", unseen[0][0]) is None


@pytest.mark.parametrize("speed, fewest, most", [(1, 40, 60), (0.06, 3, 9)])
def test_a_quick_model_is_audited_sparingly(speed, fewest, most):
    rig = Rig(2, kinds=dict.fromkeys(range(2), speed))
    rig.learn()
    for _ in range(100):
        rig.answer(EIGHT)
        rig.run(0.2 * speed)
    assert fewest <= rig.counters["audits"] <= most
