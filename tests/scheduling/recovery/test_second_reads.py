"""A pool that cannot read everything exactly."""

import numpy as np
import pytest

from gcc_ray.scheduling import Purpose
from gcc_ray.scheduling.recovery.second_reads import SecondReads
from tests.scheduling.quality.unsure import Unsure


def loaded(load, deadline=1, images=2000, blunders=0):
    """The second half of so many requests to four workers, after the audit has learnt."""
    rig, rng, requests = Unsure(4), np.random.default_rng(0), []
    rig.blunders, rig.noise = blunders, 1.0 * (not blunders)
    while rig.scheduler.audit.samples.total() < 200:
        rig.wait(rig.send(2))
        rig.run(0.3)
    for gap in rng.exponential(0.1 / 4 / load, images):
        rig.run(gap)
        requests.append(rig.send(1, deadline))
    return rig, list(map(rig.wait, requests[images // 2 :]))


def test_exact_reads_go_to_the_unsure_answers_and_the_pool_is_exact_again_afterwards(monkeypatch):
    rig, requests = loaded(1.3)
    twice = rig.agreement(requests)
    assert all(request.on_time for request in requests) and rig.counters["refinements"] > 300
    rig.run(3)
    assert rig.wait(rig.send(4, 1)).exacts == [True] * 4 and rig.calls[-1].purpose != Purpose.REFINEMENT

    monkeypatch.setattr(SecondReads, "batch", lambda *_: None)
    rig, requests = loaded(1.3)
    assert 1 - twice < 0.6 * (1 - rig.agreement(requests))


@pytest.mark.parametrize(
    "options", [{"load": 0.6}, {"load": 1.3, "deadline": 0.2}, {"load": 1.3, "blunders": 0.2}]
)
def test_nothing_is_read_twice_with_room_for_all_or_no_time_or_leads_that_say_nothing(options):
    rig, requests = loaded(images=600, **options)
    assert not rig.counters["refinements"]
    assert all(request.exacts == [True] for request in requests) == (options["load"] < 1)
