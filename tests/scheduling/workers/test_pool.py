"""Workers that freeze, die, slow down or lose their nodes."""

import numpy as np
import pytest

from gcc_ray import GCC
from gcc_ray.scheduling import Draining, Failed, Hardware, Report, Resized
from gcc_ray.scheduling.workers.pool import DRAIN_MARGIN
from tests.scheduling.rig import EIGHT, Rig, restarts


@pytest.mark.parametrize("busy", [True, False])
def test_a_frozen_worker_is_replaced(busy):
    rig = Rig(4)
    rig.freeze(rig.pool.workers[1])
    for _ in range(5 * busy):
        assert rig.answer(EIGHT).classes == EIGHT
    assert sum(call.worker.id == 1 for call in rig.calls) == 2 * busy  # The running one, and the next.
    rig.run(25)
    assert restarts(rig) == [0, 1, 0, 0] and rig.pool.serving == 4


def test_a_worker_that_stays_slow_gets_no_work_and_is_replaced():
    rig = Rig(4)
    rig.slowdown[2] = 10
    while not any(restarts(rig)):
        rig.answer(EIGHT)
        assert rig.now < 30
    assert sum(call.worker.id == 2 for call in rig.calls if not (call.optional or call in rig.queued)) <= 2
    assert restarts(rig) == [0, 0, 1, 0] and "10 times slower" in rig.pool.workers[2].cause


@pytest.mark.parametrize("workers, deadline", [(1, None), (4, None), (16, None), (16, 0.2)])
def test_nobody_is_replaced_when_everyone_slows_down(workers, deadline):
    rig = Rig(workers)
    rig.slowdown = dict.fromkeys(range(workers), 10)
    for _ in range(30):
        rig.answer(EIGHT, deadline=deadline)
    assert restarts(rig) == [0] * workers and rig.pool.times.typical.seconds == pytest.approx(1, rel=0.1)


def test_restarts_back_off():
    rig = Rig(1)
    rig.can_start = False
    rig.starts.clear()
    rig.tell(Failed(rig.pool.workers[0], "killed"))
    rig.run(125)
    assert np.diff(rig.starts).round().tolist() == [1, 2, 4, 8, 16, 30, 30, 30]


def test_a_worker_whose_nodes_keep_being_lost_does_not_back_off():
    rig = Rig(1)
    for _ in range(8):
        rig.tell(Failed(rig.pool.workers[0], "gone", with_node=True))
        rig.run(0.2)
        assert rig.pool.serving == 1


@pytest.mark.parametrize("rate, deadline", [(0.1, 0.4), (20, 0.6), (60, None)])
def test_a_draining_worker_works_beside_its_replacement_and_leaves_before_its_node(rate, deadline):
    rig = Rig(4)
    worker, gone_at = rig.pool.workers[0], rig.now + 20
    rig.tell(Draining(worker, gone_at))
    rig.run(0.2)
    assert rig.pool.serving == 5
    [requests] = rig.traffic(20, (rate, 1, {"deadline": deadline}))
    rig.run(max(gone_at - rig.now, 0))
    assert all(request.on_time for request in requests) and not rig.counters["retries"]
    assert list(rig.pool.workers) == [1, 2, 3, 4] and restarts(rig) == [0] * 4
    ends = [call.due_at for call in rig.calls if call.worker is worker]
    assert max(ends, default=0) < gone_at - DRAIN_MARGIN + 0.2 and (rate < 1 or max(ends) > gone_at - 10)


def test_a_pool_that_shrinks_with_a_drained_node_keeps_its_other_workers():
    rig = Rig(4)
    rig.tell(Draining(rig.pool.workers[1], rig.now + 20))
    rig.tell(Resized(3))
    rig.run(5)
    assert list(rig.pool.workers) == [0, 1, 2, 3]
    rig.run(15)
    assert list(rig.pool.workers) == [0, 2, 3]


def test_a_worker_with_too_little_notice_ends_its_call_and_gets_no_other():
    rig = Rig(2)
    request = rig.submit(range(20), exact=True)
    worker = rig.holder(0)
    rig.calls.clear()
    rig.tell(Draining(worker, rig.now + 1))
    assert rig.wait(request).classes == list(range(20)) and not rig.counters["retries"]
    assert worker not in {call.worker for call in rig.calls} | {*rig.pool.workers.values()}


def test_a_worker_that_fails_on_what_others_manage_is_replaced():
    rig = Rig(4)
    healthy = rig.behave

    def behave(call):
        broken = call.worker.id == 3 and not call.worker.restarts and call.pieces
        return Report([None] * len(call.pieces), "NaN") if broken else healthy(call)

    rig.behave = behave
    assert rig.answer(EIGHT).classes == EIGHT
    assert restarts(rig) == [0, 0, 0, 1]


def test_the_pool_gives_up_vacant_places_first():
    rig = Rig(4)
    rig.can_start = False
    rig.tell(Failed(rig.pool.workers[1], "its node is gone"))
    rig.tell(Resized(3))
    assert list(rig.pool.workers) == [0, 2, 3]


def test_busy_workers_are_given_up_as_their_calls_return_and_no_answer_is_lost():
    rig = Rig(6, nodes=2)
    request = rig.submit(range(64), exact=True)
    rig.run(0)
    rig.tell(Resized(2))
    assert len(rig.pool.workers) == 6
    assert rig.wait(request).classes == list(range(64))
    assert len(rig.pool.workers) == 2 and not rig.counters["retries"]


@pytest.mark.parametrize("workers", [2, 8])
@pytest.mark.parametrize("slow_calls", [1, 2, 3])
def test_the_whole_pool_works_again_straight_after_a_pause_of_its_machine(workers, slow_calls):
    rig = Rig(workers)
    rig.slowdown = dict.fromkeys(range(workers), 30)
    for _ in range(slow_calls):
        rig.answer(range(workers), exact=True)
    rig.slowdown.clear()
    rig.run(0 if slow_calls == 1 else 1)
    for _ in range(3):
        assert rig.answer(range(3 * workers), exact=True).latency < 0.45


@pytest.mark.parametrize("fault", ["freeze", "kill"])
def test_a_death_late_in_a_call_costs_no_more_than_a_freeze(fault):
    rig = Rig(2, hardware=lambda _: Hardware("one core"))
    request = rig.submit([10], deadline=0.16)
    rig.freeze(worker := rig.holder(10))
    rig.run(0.09)
    if fault == "kill":
        rig.tell(Failed(worker, "its process died"))
    assert rig.wait(request).on_time and request.classes == [10]


def test_an_original_that_died_is_read_again_exactly_though_a_spare_is_back():
    rig = Rig(12, GCC(4, 8, points="systematic"))
    request = rig.submit([10, 11, 12, 13], deadline=5)
    rig.tell(Failed(rig.holder(10), "its process died"))
    assert rig.wait(request).exacts == [True] * 4 and rig.counters["spares"]
