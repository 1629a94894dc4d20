"""Calls that are dropped, and spares that must delay nobody."""

from math import inf

import pytest
from pytest import approx

from gcc_ray import Replication, Uncoded
from gcc_ray.scheduling import Hardware, Left, Purpose
from tests.scheduling.rig import EIGHT, REACTION, Rig


def test_as_many_spares_give_way_as_real_work_needs():
    rig = Rig()
    rig.submit(EIGHT, deadline=0.15)
    rig.run(0.02)
    assert rig.answer([1, 2, 3]).latency == approx(0.1 + REACTION)
    assert [call.purpose for call in rig.dropped[:3]] == [Purpose.SPARE] * 3 and rig.counters["dropped"] >= 3
    assert sum(call.dropped for call in rig.sent(Purpose.SPARE)[:4]) == 3


def test_a_frozen_spare_is_not_waited_for():
    rig = Rig()
    rig.submit(EIGHT, deadline=0.15)
    rig.run(0.01)
    rig.freeze(rig.sent(Purpose.SPARE)[-1].worker)
    assert rig.answer([1]).latency < 0.16


def test_a_spare_that_stands_in_for_a_straggler_does_not_give_way():
    rig = Rig(3, hedge_budget=0)
    rig.slowdown = {0: 10, 1: 10, 2: 10}
    first = rig.submit([10, 11], deadline=0)
    rig.run(0.115)
    [spare] = rig.sent(Purpose.SPARE)
    rig.submit([12])
    rig.run(0.1)
    assert not spare.dropped and rig.wait(first).classes == [10, 11]


@pytest.mark.parametrize("code, deadline", [(None, 0.2), (Uncoded(8), inf)])
def test_a_straggler_is_dropped_once_it_is_rescued_or_has_lost_to_a_hedge(code, deadline):
    rig = Rig(2, code)
    rig.slowdown[rig.pool.availability.first().id] = 10
    request = rig.answer([10, 11], deadline=deadline)
    rig.run(REACTION + 1e-6)
    assert request.latency < 0.25 and rig.dropped == rig.sent(Purpose.ORIGINAL)[:1]
    assert rig.counters["dropped"] == 1 and not any(worker.restarts for worker in rig.pool.workers.values())


def test_a_hedge_that_loses_is_dropped():
    rig = Rig(2, Uncoded(8))
    rig.slowdown[rig.pool.availability.first().id] = 1.3
    assert rig.answer([10], deadline=inf).latency == approx(0.13)
    assert rig.dropped == rig.sent(Purpose.HEDGE) != []


def test_a_call_is_dropped_only_when_all_of_its_callers_have_left():
    rig = Rig(1, Uncoded(8), floor=2)
    requests = [rig.submit([i]) for i in (10, 11)]
    for request, dropped in zip(requests, (0, 1), strict=True):
        rig.run(0.01)
        rig.tell(Left(request))
        rig.run(0)
        assert len(rig.dropped) == dropped
    assert rig.answer([12]).latency == approx(0.2 + REACTION)


def test_workers_that_cannot_drop_get_spares_only_while_requests_do_not_overlap():
    rig = Rig(16, drops=False)
    for _ in range(5):
        rig.answer(EIGHT, deadline=0.2)
        rig.run(0.15)
    assert rig.counters["spares"] == 20
    rig.traffic(2, (80, 2, {"deadline": 0.2}))
    rig.counters.clear()
    [ours], [plain] = (
        r.traffic(5, (80, 2, {"deadline": 0.2}), seed=1) for r in (rig, Rig(16, Uncoded(8), drops=False))
    )
    assert rig.counters["spares"] < 10
    assert sum(r.latency for r in ours) < 1.02 * sum(r.latency for r in plain)


@pytest.mark.parametrize("code", [None, Replication(8, 16)])
def test_workers_that_share_cores_get_a_spare_only_while_a_core_is_free(code):
    rig = Rig(4, code, hardware=lambda _: Hardware("two cores", 2))
    assert rig.answer([10, 11], deadline=0.15).latency == approx(0.1) and rig.counters["spares"] == 0
    rig.run(1)
    assert rig.answer([12], deadline=0.15).latency == approx(0.1) and rig.counters["spares"] == 1


def test_a_frozen_worker_holds_no_core():
    rig = Rig(4, hardware=lambda _: Hardware("two cores", 2))
    request = rig.submit([10, 11], deadline=0.3)
    rig.freeze(rig.holder(10))
    assert rig.wait(request).exacts == [True, True] and request.on_time
    rig.run(1)
    assert rig.answer([12, 13]).latency == approx(0.1)


def test_workers_that_share_a_gpu_take_originals_together_but_no_spare():
    rig = Rig(6, hardware=lambda number: Hardware(f"GPU {number // 2}", overlaps=True))
    rig.submit([10, 11], deadline=0.15)
    rig.run(0.01)
    assert len({call.worker.profile.hardware for call in rig.calls}) == len(rig.calls) == 3
    assert rig.answer([1, 2, 3, 4]).latency == approx(0.1, abs=0.005)
    assert rig.counters["spares"] == 1 and rig.sent(Purpose.SPARE)[0].dropped
