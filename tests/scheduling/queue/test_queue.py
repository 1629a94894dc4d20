"""Queues that would miss their deadlines."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

from gcc_ray import GCC, Mosaic, Replication, Uncoded
from gcc_ray.scheduling import EXACT, Purpose
from tests.scheduling.rig import (
    EIGHT,
    LARGE,
    MEDIUM,
    SMALL,
    TINY,
    Rig,
)


def share(requests, what):
    return np.mean([what(request) for request in requests])


def test_an_idle_pool_answers_exactly_whenever_that_can_be_in_time():
    for deadline in 0.102, 0.12, 0.15, 0.2, 1:
        assert Rig().answer(EIGHT, deadline=deadline).exacts == [True] * 8


def test_the_larger_the_burst_the_more_and_the_smaller_the_reads():
    costs, shares = {EXACT: 1, LARGE: 0.73, MEDIUM: 0.51, SMALL: 0.33, TINY: 0.18}, []
    for images in 8, 12, 24, 48:
        rig = Rig(4)
        requests = [rig.submit([i, i + 1], deadline=0.3) for i in range(0, images, 2)]
        assert all(rig.wait(request).on_time for request in requests)
        assert [c for request in requests for c in request.classes] == list(range(images))
        shares.append(np.mean([costs[read] for request in requests for read in request.reads]))
        # No more is given up than it takes: the pool is busy for most of the time that there is.
        assert shares[-1] == 1 or shares[-1] * images * 0.1 / 4 > 0.19
    assert shares[0] == 1 and shares == sorted(shares, reverse=True)


@pytest.mark.parametrize(
    "code, options",
    [
        (None, {}),
        (None, {"deadline": 0}),
        (None, {"deadline": 0.3, "exact": True}),
        (Uncoded(8), {"deadline": 0.3}),
        (Replication(8, 12), {"deadline": 0.3}),
    ],
)
def test_only_a_named_deadline_under_the_mosaic_code_shrinks_reads_or_refuses(code, options):
    rig = Rig(4, code)
    requests = [rig.submit([i % 64, (i + 1) % 64], **options) for i in range(0, 160, 2)]
    assert all(rig.wait(request).exacts == [True, True] for request in requests)


def test_the_papers_code_sends_all_of_its_shards_whatever_the_load():
    rig = Rig(4, GCC(8, 12))
    requests = [rig.submit(EIGHT, deadline=9), rig.submit(range(20, 60), deadline=9)]
    assert not any(rig.wait(request).refusal for request in requests) and rig.counters["evaluations"] == 72


@pytest.mark.parametrize("code, most", [(None, 40 / 0.184), (Mosaic(8, 12), 40)])
def test_beyond_the_smallest_read_it_refuses_at_once_and_keeps_its_word_to_the_rest(code, most):
    rig = Rig(4, code)
    [requests] = rig.traffic(3, (2 * most, 2, {"deadline": 0.3}))
    taken = [request for request in requests if not request.refusal]
    assert all(request.latency == 0 for request in requests if request.refusal)
    assert share(taken, lambda request: request.on_time) > 0.97
    assert 2 * len(taken) / 3 == approx(most, rel=0.15)


def test_a_lasting_overload_is_met_by_shrinking_with_a_short_queue_and_no_refusal():
    [requests] = Rig(4).traffic(30, (46, 1, {"deadline": 1}))
    assert all(request.on_time for request in requests)
    settled = requests[len(requests) // 2 :]
    assert np.median([request.latency for request in settled]) < 0.75
    reads = Counter(request.reads[0] for request in settled)
    assert reads[EXACT] + reads[LARGE] > 0.9 * len(settled) and not (reads[SMALL] or reads[TINY])


def test_a_burst_that_fits_its_deadline_stays_exact_however_large_it_is():
    assert all(Rig(4).answer(list(range(64)) * 8, deadline=14).exacts)


def test_a_pause_of_every_worker_refuses_no_distant_deadline():
    rig = Rig(2)
    rig.slowdown = {0: 3, 1: 3}
    requests = [rig.submit([1, 2], deadline=5)]
    rig.run(0.2)
    requests += [rig.submit([i, i + 1], deadline=5) for i in (3, 5, 7)]
    assert all(rig.wait(request).on_time and all(request.exacts) for request in requests)


def test_a_tight_deadline_goes_ahead_of_loose_ones_and_all_are_met():
    rig = Rig(4)
    loose = [rig.submit(range(8 * i, 8 * i + 8), deadline=3) for i in range(4)]
    tight = rig.submit([40, 41], deadline=0.15)
    assert all(rig.wait(request).on_time and all(request.exacts) for request in [tight, *loose])


@pytest.mark.parametrize("flood, trickle", [(0.25, 1.5), (1.5, 0.25)])
def test_a_flood_with_one_deadline_does_not_starve_another(flood, trickle):
    _, few = Rig(4).traffic(4, (400, 4, {"deadline": flood}), (20, 2, {"deadline": trickle}))
    assert share(few, lambda request: request.on_time) > 0.85


def test_bulk_work_and_deadlines_share_the_pool():
    rig = Rig(8)
    rig.answer([1], deadline=0.25)
    bulk = rig.submit(list(range(64)) * 4)
    [flood] = rig.traffic(3, (600, 4, {"deadline": 0.25}))
    # It gets its quarter of the pool's 240 images, however many others there are.
    assert len(bulk.outcomes) == approx(60, rel=0.3)
    [calm] = rig.traffic(2, (20, 2, {"deadline": 0.25}))
    assert share([r for r in flood + calm if not r.refusal], lambda request: request.on_time) > 0.95
    assert not any(request.refusal for request in calm) and Counter(rig.wait(bulk).reads) == {EXACT: 256}


@pytest.mark.parametrize("workers, images", [(1, 1), (2, 5), (4, 5), (4, 30)])
@pytest.mark.parametrize("shape", [{}, {"fixed": 0.5}, {"fixed": 0.3, "floor": 3}])
def test_a_tighter_deadline_never_gives_a_slower_answer(workers, images, shape):
    rig, latencies = Rig(workers, **shape), []
    for deadline in np.geomspace(0.002, 3, 25):
        latencies.append(rig.answer(range(images), deadline=deadline).latency)
        rig.run(0.5)
    assert all(tighter <= 1.02 * looser for tighter, looser in pairwise(latencies))
    assert latencies[0] < latencies[-1] or "floor" in shape


def test_a_hopeless_deadline_is_answered_soonest_and_a_flood_of_them_is_never_refused():
    usual, hopeless = Rig(4).traffic(8, (50, 1, {"deadline": 0.3}), (3, 1, {"deadline": 0.01}))
    assert max(request.latency for request in hopeless) < np.median([request.latency for request in usual])
    usual, flood = Rig(4).traffic(2, (10, 1, {"deadline": 0.3}), (400, 1, {"deadline": 0.01}))
    assert not any(request.refusal for request in flood) and share(usual, lambda r: r.on_time) > 0.9


def test_where_a_call_costs_little_more_for_a_batch_a_burst_is_batched_and_stays_exact():
    rig = Rig(2, fixed=0.9)
    requests = [rig.submit([i, i + 1], deadline=0.25) for i in range(0, 16, 2)]
    assert all(rig.wait(request).on_time and all(request.exacts) for request in requests)
    assert [len(call.pieces) for call in rig.sent(Purpose.ORIGINAL)] == [8, 8]
