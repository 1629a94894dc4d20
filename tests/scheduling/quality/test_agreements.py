"""Requests that state an agreement."""

from math import inf

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.stats import beta, binom

from gcc_ray.codes.base import VariantRead
from gcc_ray.scheduling import Caller, PeersSampled, Purpose
from gcc_ray.scheduling.quality import evidence
from gcc_ray.scheduling.quality.bounds import RISK, allowed_errors, chance_of_at_least
from gcc_ray.scheduling.quality.thresholds import STEADY_RATE, Thresholds
from gcc_ray.scheduling.workers.latency import Curve
from tests.scheduling.quality.unsure import Unsure

READ = VariantRead("cheap")


@given(st.integers(1, 4000), st.floats(0.001, 0.5))
def test_the_errors_allowed_are_never_more_than_one_look_would_allow(samples, share):
    allowed = allowed_errors(samples, share)
    assert allowed < 0 or beta.ppf(1 - RISK, allowed + 1, samples - allowed) <= share + 1e-9
    assert chance_of_at_least(3, samples, share) == pytest.approx(binom.sf(2, samples, share), abs=1e-9)


@pytest.mark.parametrize("share", [0.01, 0.05])
def test_the_bound_holds_over_a_whole_run(share):
    """Follows the exact distribution of the errors, at a true share that is just too high, and looks every time."""
    unproven = np.zeros(evidence.WINDOW + 1)
    unproven[0] = 1
    for samples in range(1, evidence.WINDOW + 1):
        unproven = (1 - share) * unproven + share * np.roll(unproven, 1)
        unproven[: allowed_errors(samples, share) + 1] = 0
    assert RISK / 2 < 1 - unproven.sum() <= RISK


def test_a_read_that_nearly_always_agrees_pays_within_500_images_and_is_then_seldom_sampled():
    half, thresholds, rng = VariantRead("half", rank=3), Thresholds(), np.random.default_rng(0)
    costs, count = {half: 0.44, READ: 0.25}, 0
    while thresholds.rate(costs, 0.99) == 1:
        lead, read = rng.random(), thresholds.next_to_sample(costs, 0.99)
        thresholds.observe(read, count := count + 1, lead, lead > 0.02 or rng.random() < 0.5, 0.99)
    assert count < 450 and thresholds.cutoff(costs, 0.99).work < 0.47
    assert thresholds.rate(costs, 0.99) == STEADY_RATE


def test_later_samples_raise_a_threshold_and_never_lower_it():
    def threshold(*wrong_below):
        thresholds, leads = Thresholds(), np.random.default_rng(0).random(evidence.WINDOW).tolist()
        for part, bar in enumerate(wrong_below):
            samples = [evidence.Sample(READ.name, (part, x), x, x > bar, False) for x in leads]
            thresholds.pool(evidence.Findings(0, samples))
        return thresholds.cutoff({READ: 0.1}, 0.99).lead

    assert threshold(0.1) == threshold(0.1, 0, 0) < threshold(0.1, 0, 0.2) == threshold(0.2)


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
    assert np.mean(np.array(left) > 0.05) <= 0.06 and np.median(left) > 0.01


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
    assert taught.agreement(requests) >= 0.95 and work < 0.75
    [(_, asked, _, cutoff)] = taught.scheduler.agreements
    assert (
        asked == 0.95 <= cutoff.agreement and taught.counters["refinements"] > taught.counters["retries"] == 0
    )
    recovered = [o for request in requests for o in request.outcomes.values() if not o.exact]
    assert recovered and all(answer.expected_agreement for answer in recovered)


def test_others_stay_exact_beside_it_and_so_does_an_agreement_that_no_sample_could_show(taught):
    requests = [taught.send(8, agreement=agreement) for agreement in (0.95, 0, 0.9999) * 6]
    exact = [all(taught.wait(request).exacts) for request in requests]
    assert all(exact[1::3] + exact[2::3]) and not all(exact[::3])


def test_one_callers_evidence_says_nothing_of_anothers_photos(taught):
    taught.blunders, stranger = 1, Caller("stranger")
    requests, _ = bulk(taught, 12, caller=stranger)
    assert all(all(request.exacts) for request in requests)
    cutoffs = {caller: cutoff for caller, *_, cutoff in taught.scheduler.agreements}
    assert cutoffs[""] and not cutoffs["stranger"]


def test_another_coordinator_saves_at_once_with_the_pooled_samples_and_follows_a_drift(taught):
    other, agreements = Unsure(1), taught.scheduler.agreements
    bulk(other, 1, agreement=0)
    old = agreements.share(everything=False)
    for findings in old, agreements.share(everything=True):
        other.tell(PeersSampled(findings))
    assert not agreements.share(everything=False) and not other.scheduler.agreements.share(everything=False)
    assert len(other.scheduler.agreements.share(everything=True)["", None].samples) == len(
        old["", None].samples
    )
    other.sent_images = 10**5
    requests, work = bulk(other, 5)
    assert work < 0.8 and not all(requests[0].exacts)

    taught.blunders = 0.8
    bulk(taught, 40)
    for findings in agreements.share(everything=False), old:
        other.tell(PeersSampled(findings))
    assert all(all(request.exacts) for request in bulk(other, 3)[0])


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
    [(*_, before)] = taught.scheduler.agreements
    own, larger = curves[before.read.name], ladder.rungs[: ladder.rungs.index(before.read)]
    for rung in larger[1:]:
        curves[rung.name] = Curve(1.08 * own.floor, 1.08 * own.a, 1.08 * own.b)
    ladder.refresh()
    [(*_, after)] = taught.scheduler.agreements
    assert after.read not in ladder.rungs and after.work <= before.work
