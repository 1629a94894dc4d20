"""Requests that state an agreement."""

from math import inf

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.stats import beta

from gcc_ray.codes.base import VariantRead
from gcc_ray.scheduling import Purpose
from gcc_ray.scheduling.quality.thresholds import RISK, Thresholds, allowed_errors
from gcc_ray.scheduling.workers.latency import Curve
from tests.scheduling.quality.unsure import Unsure

READ = VariantRead("cheap")


@given(st.integers(1, 4000), st.floats(0.001, 0.5))
def test_the_errors_allowed_are_those_of_clopper_and_pearsons_bound(samples, share):
    def bound(errors):
        return beta.ppf(1 - RISK, errors + 1, samples - errors) if errors < samples else 1

    allowed = allowed_errors(samples, share)
    assert (allowed < 0 or bound(allowed) <= share + 1e-9) and bound(allowed + 1) > share - 1e-9


@given(st.floats(0, 1, exclude_min=True), st.lists(st.tuples(st.floats(0, 70), st.booleans()), max_size=60))
@example(1e-300, [(1, False)] * 30)
def test_any_agreement_and_any_samples_give_a_rate_and_a_read(agreement, samples):
    thresholds, costs = Thresholds(), {READ: 0.5}
    for key, (lead, agreed) in enumerate(samples):
        thresholds.observe(READ, key, lead, agreed, agreement)
    assert 0 <= thresholds.rate(costs, agreement) <= 1 and thresholds.next_to_sample(costs, agreement) == READ
    assert not (cutoff := thresholds.cutoff(costs, agreement)) or cutoff.agreement >= agreement


def test_a_threshold_keeps_its_agreement_in_nearly_all_audits():
    """Leads are even from 0 to 1, and an answer with the lead x disagrees with the chance (1 - x) / 4."""
    rng, left = np.random.default_rng(0), []
    for _ in range(100):
        thresholds = Thresholds()
        for key, (lead, luck) in enumerate(rng.random((300, 2))):
            thresholds.observe(READ, key, lead, luck > (1 - lead) / 4, 0.95)
        cutoff = thresholds.cutoff({READ: 0.1}, 0.95)
        left.append((1 - max(cutoff.lead, 0)) ** 2 / 8 if cutoff else 0)
    assert np.mean(np.array(left) > 0.05) <= 0.06 and np.median(left) > 0.02


def bulk(rig, requests, agreement=0.95, **options):
    """Gives the requests of 16 images, and the work for each image, in exact reads."""
    start = rig.now
    sent = [rig.wait(rig.send(16, agreement=agreement, **options)) for _ in range(requests)]
    return sent, (rig.now - start) / 0.1 * len(rig.pool.workers) / (16 * requests)


@pytest.fixture
def taught():
    rig = Unsure(1)
    first, _ = bulk(rig, 6)
    assert all(all(request.exacts) for request in first)
    bulk(rig, 30)
    return rig


def test_a_stated_agreement_is_exact_at_first_and_is_then_kept_at_less_work(taught):
    requests, work = bulk(taught, 60)
    assert taught.agreement(requests) >= 0.95 and work < 0.7
    [(asked, _, cutoff)] = taught.scheduler.agreements
    assert (
        asked == 0.95 <= cutoff.agreement and taught.counters["refinements"] > taught.counters["retries"] == 0
    )
    recovered = [o for request in requests for o in request.outcomes.values() if not o.exact]
    assert recovered and all(answer.expected_agreement for answer in recovered)


def test_others_stay_exact_beside_it_and_so_does_an_agreement_that_no_sample_could_show(taught):
    requests = [taught.send(8, agreement=agreement) for agreement in (0.95, 0, 0.9999) * 6]
    exact = [all(taught.wait(request).exacts) for request in requests]
    assert all(exact[1::3] + exact[2::3]) and not all(exact[::3])


def test_a_drift_to_confident_errors_is_noticed(taught):
    bulk(taught, 20)
    taught.blunders = 0.4
    bulk(taught, 40)
    requests, _ = bulk(taught, 30)
    assert taught.agreement(requests) >= 0.95


def test_reads_whose_leads_say_nothing_are_given_up_and_then_cost_little():
    rig = Unsure(1)
    rig.blunders = 0.5
    bulk(rig, 30)
    requests, work = bulk(rig, 20)
    assert all(all(request.exacts) for request in requests) and work < 1.05


def test_repeated_images_are_no_new_evidence():
    rig = Unsure(1)
    rig.noise = 0
    bulk(rig, 40, numbers=range(16))
    requests, work = bulk(rig, 10, numbers=range(16))
    assert all(all(request.exacts) for request in requests) and work < 1.05
    assert max(rig.scheduler.audit.samples.values()) <= 16 < max(rig.scheduler.audit.tries.values())


def test_an_unsure_answer_waits_for_its_exact_read_through_a_frozen_worker():
    rig = Unsure(3)
    bulk(rig, 2)
    request = rig.send(1, agreement=0.95)
    rig.run(5, lambda: any(call.out for call in rig.sent(Purpose.REFINEMENT)))
    rig.freeze(rig.sent(Purpose.REFINEMENT)[-1].worker)
    assert rig.wait(request).exacts == [True] and request.latency < 1


@pytest.mark.parametrize("deadline", [0.15, 2, inf])
def test_a_deadline_comes_before_an_agreement(taught, deadline):
    requests = [taught.wait(taught.send(1, deadline, agreement=0.95)) for _ in range(40)]
    assert all(request.on_time for request in requests)
    assert all(request.exacts == [True] for request in requests) == (deadline < 1)


def test_a_read_that_is_too_near_another_to_be_a_rung_still_serves_its_agreement(taught):
    ladder, curves = taught.scheduler.ladder, taught.pool.times.curves
    [(_, _, before)] = taught.scheduler.agreements
    own, larger = curves[before.read.name], ladder.rungs[: ladder.rungs.index(before.read)]
    for rung in larger[1:]:
        curves[rung.name] = Curve(1.08 * own.floor, 1.08 * own.a, 1.08 * own.b)
    ladder.refresh()
    [(_, _, after)] = taught.scheduler.agreements
    assert after.read not in ladder.rungs and after.work <= before.work
