from math import inf

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from gcc_ray import BACC, GCC, Mosaic, Replication, Thumbnails, Uncoded
from gcc_ray.scheduling import Failed, Hardware, Left, Purpose, Report
from tests.scheduling.rig import EIGHT, MEDIUM, Rig, inputs_of, model


def with_lost_original(rig, **options):
    request = rig.submit(EIGHT, **options)
    rig.freeze(rig.holder(10))
    return rig.wait(request)


def test_never_waits_for_a_spare():
    rig = Rig()
    request = rig.submit(EIGHT, deadline=0.15)
    rig.run(0)
    spares = rig.sent(Purpose.SPARE)
    for call in spares:
        rig.freeze(call.worker)
    rig.wait(request)
    assert (len(spares), request.latency, request.exacts) == (4, approx(0.1), [True] * 8)


def test_with_time_a_late_original_is_hedged_and_exact():
    rig = Rig()
    request = with_lost_original(rig, deadline=5)
    assert request.exacts == [True] * 8 and request.latency < 0.25
    assert rig.counters["hedges"] == 1


def test_without_a_deadline_a_late_original_is_tried_again_and_sooner_within_the_budget():
    assert with_lost_original(Rig()).latency < 0.21
    request = with_lost_original(Rig(hedge_budget=0))
    assert request.exacts == [True] * 8 and 0.24 < request.latency < 0.3


def test_noisy_service_times_leave_time_for_a_hedge_too():
    rig, rng = Rig(), np.random.default_rng(0)
    for _ in range(30):
        rig.slowdown = dict(enumerate(rng.uniform(0.5, 1.9, 12)))
        rig.answer(EIGHT, exact=True, deadline=inf)
    rig.slowdown = {}
    rig.run(1)
    assert with_lost_original(rig).exacts == [True] * 8


@pytest.mark.parametrize("deadline, latency", [(0.15, 0.135), (0, 0.102)])
def test_shortly_before_the_deadline_it_decodes_what_is_there(deadline, latency):
    request = with_lost_original(Rig(hedge_budget=0), deadline=deadline)
    assert (request.classes, request.exacts) == (EIGHT, [False] + [True] * 7)
    assert request.latency == approx(latency, abs=0.001)


def test_a_hedge_that_cannot_make_the_deadline_is_not_sent():
    rig = Rig()
    with_lost_original(rig, deadline=0.15)
    assert rig.counters["evaluations"] == 12


def test_the_deadline_counts_from_arrival_not_from_dispatch():
    rig = Rig(hedge_budget=0)
    request = rig.submit(EIGHT, deadline=1)
    rig.now += 0.79
    rig.freeze(rig.holder(10))
    assert rig.wait(request).latency == approx(0.9)  # With the spare's answer.


def test_exact_never_approximates():
    request = with_lost_original(Rig(hedge_budget=0), deadline=0, exact=True)
    assert request.exacts == [True] * 8 and request.latency < 0.25


def test_a_missing_image_is_sent_again_without_any_budget_and_in_time_if_it_can_be():
    request = with_lost_original(Rig(code=Uncoded(8), hedge_budget=0), deadline=1)
    assert request.classes == EIGHT and 0.7 < request.latency <= 1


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
    counters = rig.counters
    assert 15 < counters["hedges"] <= 0.05 * (counters["evaluations"] + 25)


def test_spares_take_only_idle_capacity():
    rig = Rig(workers=4)
    requests = [rig.submit(range(8 * i, 8 * i + 8)) for i in range(8)]
    assert max(rig.wait(request).latency for request in requests) == approx(64 * 0.1 / 4, rel=0.05)
    assert rig.counters["spares"] == 0


@pytest.mark.parametrize("deadline, spares", [(None, 0), (1, 0), (0.25, 0), (0.2, 4), (0, 4)])
def test_a_spare_gets_a_call_only_where_an_exact_retry_would_be_too_late(deadline, spares):
    rig = Rig()
    rig.answer(EIGHT, deadline=deadline)
    assert rig.counters["spares"] == spares


@pytest.mark.parametrize("workers, nodes", [(12, 3), (12, 4), (15, 5)])
def test_a_pair_and_its_spare_are_kept_apart(workers, nodes):
    rig = Rig(workers, nodes=nodes)
    rig.answer(EIGHT, deadline=0.15)
    holders = {piece.shard: call.worker for call in rig.calls for piece in call.pieces}
    for pair in range(4):
        trio = {holders[2 * pair], holders[2 * pair + 1], holders[8 + pair]}
        assert len(trio) == 3
        assert len({worker.profile.node for worker in trio}) == 3


def test_neighbouring_spline_shards_go_to_different_workers():
    rig = Rig(4, GCC(8, 12), fixed=0.3)
    rig.answer(EIGHT)
    assert [len(call.pieces) for call in rig.calls] == [3] * 4
    assert all(np.diff([piece.shard for piece in call.pieces]).min() > 1 for call in rig.calls)


def test_concurrent_requests_share_a_codeword_unless_isolated():
    for isolate, rounds in (False, 1), (True, 3):
        rig = Rig(code=Replication(8, 12), isolate=isolate)
        requests = [rig.submit([i, i + 1]) for i in (10, 20, 30)]
        assert [rig.wait(request).classes for request in requests] == [[10, 11], [20, 21], [30, 31]]
        assert len({piece.codeword for call in rig.sent(Purpose.ORIGINAL) for piece in call.pieces}) == rounds


@pytest.mark.parametrize("code", [Mosaic(8, 12), Thumbnails(8, 12)])
def test_the_mosaic_code_never_mixes_callers(code):
    rig = Rig(code=code)
    rig.traffic(2, (40, 1, {"deadline": 0.15}), (40, 3, {"deadline": 0.15}))
    pieces = [piece for call in rig.calls for piece in call.pieces]
    assert any(piece.mixture for piece in pieces)
    assert all(len({item.request for item in piece.items}) == 1 for piece in pieces)


def test_a_large_request_does_not_starve_a_small_one():
    rig = Rig(workers=4)
    large = rig.submit([i % 64 for i in range(512)])
    rig.run(1)
    assert rig.answer([5]).latency < 2.5 < 12 < rig.wait(large).latency


def test_a_cancelled_request_is_not_computed():
    rig = Rig(workers=2)
    request = rig.submit([i % 64 for i in range(256)])
    rig.run(0)
    rig.tell(Left(request))
    rig.run(20)
    assert rig.counters["evaluations"] == 2 and request not in rig.finished


def test_expected_agreement_is_absent_until_it_is_learnt_and_min_agreement_waits_for_it():
    rig = Rig(hedge_budget=0)
    assert with_lost_original(rig, deadline=0).outcomes[0].expected_agreement is None
    careful = Rig(hedge_budget=0, min_agreement=0.9)
    assert with_lost_original(careful, deadline=0).exacts[0]
    careful.learn()
    assert careful.scheduler.audit.agreement(MEDIUM) == 1
    assert with_lost_original(careful, deadline=0).outcomes[0].expected_agreement > 0.9


def test_min_agreement_waits_when_recoveries_prove_wrong():
    rig = Rig(hedge_budget=0, min_agreement=0.5)
    rig.behave = lambda call: Report([model(x + 1 if x.shape[-1] < 14 else x) for x in inputs_of(call)])
    rig.learn()
    assert rig.scheduler.audit.agreement(MEDIUM) == 0
    assert with_lost_original(rig, deadline=0).classes == EIGHT


@given(
    st.sampled_from([Thumbnails(8, 12), Mosaic(5, 7), GCC(8, 12), BACC(3, 7), Replication(4, 9), Uncoded(8)]),
    st.integers(1, 20),
    st.sampled_from(
        [None, lambda _: Hardware("cores", 2), lambda n: Hardware(f"GPU {n // 2}", overlaps=True)]
    ),
    st.booleans(),
    st.sampled_from([0, 0, 0.5]),
    st.randoms(use_true_random=True),
)
def test_under_any_faults_every_image_gets_its_own_answer_once(code, workers, hardware, drops, least, random):
    rig, requests = Rig(workers, code, 3, hardware, drops, stall_s=2, min_agreement=least), []
    for _ in range(16):
        indices = random.choices(range(64), k=random.randint(1, 20))
        deadline = random.choice([None, 0, 0.15, 0.3, 1])
        requests.append((indices, rig.submit(indices, deadline, timeout=900, exact=random.random() < 0.2)))
        rig.run(random.random() ** 2 / 2)
        worker, fate = random.choice(list(rig.pool.workers.values())), random.random()
        if fate < 0.2 and not (worker.call and worker.call.purpose == Purpose.TRIAL):
            rig.tell(Failed(worker, "killed"))
        elif 0.2 < fate < 0.5:
            rig.slowdown[worker.id] = random.choice([1.5, 10])
        elif fate > 0.85:
            rig.tell(Left(requests.pop(random.randrange(len(requests)))[1]))
    for indices, request in requests:
        if rig.wait(request).refusal:
            assert code.elastic and request.deadline > request.arrival and not request.exact
            continue
        assert None not in request.exacts and (all(request.exacts) or not request.exact)
        assert all(
            got == sent
            for got, sent, exact in zip(request.classes, indices, request.exacts, strict=True)
            if exact
        )
    rig.run(60)
    assert not rig.scheduler.requests and rig.pool.serving == workers
    assert not (rig.scheduler.retries or rig.scheduler.retries.reviews or rig.scheduler.queue)
