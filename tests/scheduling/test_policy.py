from math import inf

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from gcc_ray import BACC, GCC, Mosaic, Replication, Thumbnails, Uncoded
from tests.scheduling.rig import Rig, model

EIGHT = list(range(10, 18))


def with_lost_original(rig, **options):
    request = rig.submit(EIGHT, **options)
    rig.freeze(rig.holder(10))
    return rig.wait(request)


def test_never_waits_for_a_spare():
    rig = Rig()
    request = rig.submit(EIGHT, deadline=5)
    rig.run(0)
    spares = [call for call in rig.calls if call.pieces[0].shard >= 8]
    for call in spares:
        rig.freeze(call.worker)
    rig.wait(request)
    assert (len(spares), request.latency, request.exacts) == (4, approx(0.1), [True] * 8)


def test_with_time_a_late_original_is_hedged_and_exact():
    rig = Rig()
    request = with_lost_original(rig, deadline=5)
    assert request.exacts == [True] * 8 and request.latency < 0.25
    assert rig.scheduler.counters["hedges"] == 1


def test_the_automatic_deadline_leaves_time_for_a_hedge():
    assert with_lost_original(Rig()).exacts == [True] * 8
    request = with_lost_original(Rig(hedge_budget=0))
    assert request.exacts == [False] + [True] * 7 and 0.2 < request.latency < 0.3


def test_noisy_service_times_leave_time_for_a_hedge_too():
    rig, rng = Rig(), np.random.default_rng(0)
    for _ in range(30):
        rig.slowdown = dict(enumerate(rng.uniform(0.5, 1.9, 12)))
        rig.answer(EIGHT, exact=True, deadline=inf)
    rig.slowdown = {}
    rig.run(1)
    assert with_lost_original(rig).exacts == [True] * 8


@pytest.mark.parametrize("deadline, latency", [(0.15, 0.15), (3, 3), (0, 0.1)])
def test_at_the_deadline_it_decodes_what_is_there(deadline, latency):
    request = with_lost_original(Rig(hedge_budget=0), deadline=deadline)
    assert (request.classes, request.exacts) == (EIGHT, [False] + [True] * 7)
    assert request.latency == approx(latency)


def test_a_hedge_that_cannot_make_the_deadline_is_not_sent():
    rig = Rig()
    with_lost_original(rig, deadline=0.15)
    assert rig.scheduler.counters["evaluations"] == 12


def test_the_deadline_counts_from_arrival_not_from_dispatch():
    rig = Rig(hedge_budget=0)
    request = rig.submit(EIGHT, deadline=1)
    rig.now += 0.7
    rig.freeze(rig.holder(10))
    assert rig.wait(request).latency == approx(1)


def test_exact_never_approximates():
    request = with_lost_original(Rig(hedge_budget=0), deadline=0, exact=True)
    assert request.exacts == [True] * 8 and request.latency < 0.25


def test_a_missing_image_is_sent_again_without_any_budget_and_in_time_if_it_can_be():
    request = with_lost_original(Rig(code=Uncoded(8), hedge_budget=0), deadline=1)
    assert request.classes == EIGHT and 0.9 < request.latency <= 1


def test_only_the_timeout_makes_an_error_of_a_missing_image():
    rig = Rig(workers=2, code=Uncoded(8))
    request = rig.submit([10, 11], deadline=0, timeout=3)
    rig.freeze(rig.holder(10))
    rig.slowdown[rig.holder(11).id] = inf
    rig.wait(request)
    assert request.classes == ["timeout", 11] and request.latency == approx(3, abs=0.11)


def test_hedges_stay_within_their_budget():
    rig, rng = Rig(code=Uncoded(8), hedge_budget=0.05), np.random.default_rng(0)
    for _ in range(60):
        rig.slowdown = {worker: 3.5 for worker in range(12) if rng.random() < 0.3}
        rig.answer(EIGHT, deadline=inf)
        rig.run(0.4)
    counters = rig.scheduler.counters
    assert 15 < counters["hedges"] <= 0.05 * (counters["evaluations"] + 25)


def test_spares_take_only_idle_capacity():
    rig = Rig(workers=4)
    requests = [rig.submit(range(8 * i, 8 * i + 8)) for i in range(8)]
    assert max(rig.wait(request).latency for request in requests) == approx(64 * 0.1 / 4)
    assert rig.scheduler.counters["spares"] == 0


def test_originals_leave_workers_for_spares_when_that_costs_no_time():
    rig = Rig(workers=6)
    assert rig.answer(EIGHT).latency == approx(0.2)
    assert rig.scheduler.counters["spares"] == 4


@pytest.mark.parametrize("workers, nodes", [(12, 3), (12, 4), (15, 5), (6, 3), (6, 1)])
def test_a_pair_and_its_spare_are_kept_apart(workers, nodes):
    rig = Rig(workers, nodes=nodes)
    rig.answer(EIGHT)
    holders = {piece.shard: call.worker for call in rig.calls for piece in call.pieces}
    for pair in range(4):
        trio = {holders[2 * pair], holders[2 * pair + 1], holders[8 + pair]}
        assert len(trio) == 3
        assert len({worker.node for worker in trio}) == 3 or workers == 6


def test_neighbouring_spline_shards_go_to_different_workers():
    rig = Rig(4, GCC(8, 12))
    rig.answer(EIGHT)
    assert [len(call.pieces) for call in rig.calls] == [3] * 4
    assert all(np.diff([piece.shard for piece in call.pieces]).min() > 1 for call in rig.calls)


def test_concurrent_requests_share_a_codeword_unless_isolated():
    for isolate, rounds in (False, 1), (True, 3):
        rig = Rig(isolate=isolate)
        requests = [rig.submit([i, i + 1]) for i in (10, 20, 30)]
        assert [rig.wait(request).classes for request in requests] == [[10, 11], [20, 21], [30, 31]]
        assert len({piece.round for call in rig.calls for piece in call.pieces}) == rounds


def test_identical_images_are_computed_once():
    rig = Rig(code=Uncoded(8))
    first, second = rig.submit([10, 11, 10]), rig.submit([11])
    assert (rig.wait(first).classes, rig.wait(second).classes) == ([10, 11, 10], [11])
    assert rig.scheduler.counters["evaluations"] == 2


def test_a_large_request_does_not_starve_a_small_one():
    rig = Rig(workers=4)
    large = rig.submit([i % 64 for i in range(512)])
    rig.run(1)
    assert rig.answer([5]).latency < 2.5 < 12 < rig.wait(large).latency


def test_a_cancelled_request_is_not_computed():
    rig = Rig(workers=2)
    request = rig.submit([i % 64 for i in range(256)])
    rig.run(0)
    rig.scheduler.cancel(request)
    rig.run(20)
    assert rig.scheduler.counters["evaluations"] == 16 and request not in rig.finished


def test_expected_agreement_is_absent_until_it_is_learnt_and_min_agreement_waits_for_it():
    rig = Rig(hedge_budget=0)
    assert with_lost_original(rig, deadline=0).outcomes[0].expected_agreement is None
    careful = Rig(hedge_budget=0, min_agreement=0.9)
    assert with_lost_original(careful, deadline=0).exacts[0]
    for _ in range(200):
        careful.answer(EIGHT)
    assert careful.scheduler.audit.agreement == 1
    assert with_lost_original(careful, deadline=0).outcomes[0].expected_agreement > 0.9


def test_min_agreement_waits_when_recoveries_prove_wrong():
    from gcc_ray.scheduling import Report

    rig = Rig(hedge_budget=0, min_agreement=0.5)
    rig.behave = lambda call: Report([model(x + 1 if x.ndim == 4 else x) for x in call.inputs()])
    for _ in range(20):
        rig.answer(EIGHT)
    assert rig.scheduler.audit.agreement == 0
    assert with_lost_original(rig, deadline=0).classes == EIGHT


@given(
    st.sampled_from([Thumbnails(8, 12), Mosaic(5, 7), GCC(8, 12), BACC(3, 7), Replication(4, 9), Uncoded(8)]),
    st.integers(1, 20),
    st.randoms(use_true_random=True),
)
def test_under_any_faults_every_image_gets_its_own_answer_once(code, workers, random):
    rig, requests = Rig(workers, code, nodes=3, stall_s=2), []
    for _ in range(12):
        indices = random.choices(range(64), k=random.randint(1, 20))
        options = {"deadline": random.choice([None, 0, 0.3]), "exact": random.random() < 0.2, "timeout": 900}
        requests.append((indices, rig.submit(indices, **options)))
        rig.run(random.random() / 2)
        worker = random.choice(list(rig.pool.workers.values()))
        if not (worker.call and worker.call.kind == "trial") and random.random() < 0.3:
            rig.scheduler.failed(worker, "killed", rig.now)
        elif random.random() < 0.3:
            rig.slowdown[worker.id] = 10
    for indices, request in requests:
        rig.wait(request)
        assert None not in request.exacts and (all(request.exacts) or not request.exact)
        assert all(
            got == sent
            for got, sent, exact in zip(request.classes, indices, request.exacts, strict=True)
            if exact
        )
    rig.run(60)
    assert not rig.scheduler.requests and not rig.scheduler._board._ages and rig.pool.serving == workers
