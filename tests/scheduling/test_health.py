from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gcc_ray import GCC, Uncoded
from gcc_ray.outputs import Classes
from gcc_ray.scheduling import EXACT, Audit, Draining, Failed, Hardware, Profile, Report, Resized
from gcc_ray.scheduling.state import Load
from gcc_ray.scheduling.workers.latency import Times
from gcc_ray.scheduling.workers.pool import CLEARANCE
from tests.scheduling.rig import Rig, inputs_of, model

EIGHT = list(range(10, 18))


def restarts(rig):
    return [worker.restarts for worker in rig.pool.workers.values()]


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


def test_an_input_that_kills_workers_fails_alone_and_only_once():
    rig = Rig(6)
    healthy = rig.behave
    rig.behave = lambda call: "crashed" if any((x == 13).any() for x in inputs_of(call)) else healthy(call)
    assert rig.answer(EIGHT).classes == [10, 11, 12, "input_failed", 14, 15, 16, 17]
    deaths = sum(restarts(rig))
    assert rig.answer([13, 5]).classes == ["input_failed", 5]
    assert sum(restarts(rig)) == deaths <= 3


def test_an_input_does_not_get_the_last_worker_while_deaths_may_be_unreported():
    rig = Rig(4)
    request = rig.submit([13], deadline=0)
    for _ in range(100):
        rig.run(0.01)
        for call in rig.calls:
            rig.freeze(call.worker)
    assert len(rig.calls) == 3
    assert rig.wait(request).classes == [13] and request.latency < 2


def test_workers_that_die_together_convict_no_input():
    rig = Rig(4)
    healthy, dead = rig.behave, {0, 1, 2, 3}
    rig.behave = lambda call: (
        dead.remove(call.worker.id) or "died" if call.worker.id in dead else healthy(call)
    )
    assert rig.answer([7]).classes == [7]


@pytest.mark.parametrize("notice", [True, False])
def test_an_input_is_not_blamed_however_many_nodes_are_lost_under_it(notice):
    rig = Rig(6)
    request = rig.submit([13], exact=True)
    for _ in range(4):
        rig.run(0.05)
        worker = rig.holder(13)
        if notice:
            rig.tell(Draining(worker, rig.now + 30))
        rig.tell(Failed(worker, "gone", with_node=not notice))
    assert rig.wait(request).classes == [13] == rig.answer([13]).classes
    assert request.latency == pytest.approx(0.3) and rig.pool.serving == 6


def test_an_input_that_kills_workers_is_contained_though_nodes_are_lost_too():
    rig = Rig(6)
    healthy = rig.behave
    rig.behave = lambda call: "crashed" if any((x == 13).any() for x in inputs_of(call)) else healthy(call)
    request = rig.submit([13], exact=True)
    rig.tell(Failed(rig.holder(13), "gone", with_node=True))
    assert rig.wait(request).classes == ["input_failed"] and sum(restarts(rig)) == 1 + 3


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
    assert max(ends, default=0) < gone_at - CLEARANCE + 0.2 and (rate < 1 or max(ends) > gone_at - 10)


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


def test_an_input_that_raises_fails_alone_and_costs_no_worker():
    rig = Rig(4)

    def behave(call):
        outputs = [None if (x == 13).any() else model(x) for x in inputs_of(call)]
        return Report(outputs, "too odd" if any(output is None for output in outputs) else None)

    rig.behave = behave
    assert rig.answer([12, 13, 14]).classes == [12, "input_failed", 14]
    assert restarts(rig) == [0] * 4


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


@pytest.mark.parametrize("factor", [1.5, 2, 8])
def test_a_slower_kind_of_card_is_kept_and_is_neither_hedged_nor_chosen_first(factor):
    rig = Rig(8, kinds=dict.fromkeys(range(3), factor))
    for _ in range(10):
        assert rig.answer(EIGHT[:4]).latency < 0.11
    bulk = rig.answer(list(range(64)) * 8)
    # Between them, they do what 5 + 3 / factor quick workers would.
    assert bulk.latency < 1.15 * 51.2 / (5 + 3 / factor) and all(bulk.exacts)
    assert restarts(rig) == [0] * 8 and rig.counters["hedges"] == 0


@pytest.mark.parametrize("deadline", [None, 0.12])
def test_a_mild_straggler_is_passed_over_for_as_long_as_it_lasts(deadline):
    rig, straggler = Rig(6), 2

    def calls_to_it():
        rig.calls.clear()
        for _ in range(20):
            rig.answer([10, 11], deadline=deadline)
            rig.run(0.2)
        return sum(call.worker.id == straggler for call in rig.calls)

    rig.slowdown[straggler] = 1.8
    assert calls_to_it() > 0 == calls_to_it()
    assert rig.pool.workers[straggler].speed.seconds == pytest.approx(0.18, rel=0.1)
    rig.slowdown.clear()
    rig.run(20)
    assert calls_to_it() > 0 and restarts(rig) == [0] * 6


def test_a_slow_worker_leaves_an_image_to_a_quick_one_that_is_nearly_free():
    rig = Rig(2, Uncoded(8), kinds={0: 3})
    rig.submit([10])
    rig.run(0.08)
    assert rig.answer([11]).latency == pytest.approx(0.12)


@settings(max_examples=20)
@given(st.floats(0, 0.9), st.floats(0.1, 0.9), st.integers(0, 99))
def test_times_follow_the_batch_and_the_read_from_a_wrong_warm_up(fixed, small, seed):
    times, rng = Times(32), np.random.default_rng(seed)
    warm_up = {(EXACT, 1): 0.3, (EXACT, 3): 0.7, ("small", 1): 0.2}
    times.trip.median = 0
    speeds = {seconds: times.seed(Profile("", Hardware(""), warm_up)) for seconds in (0.1, 0.2)}

    def truth(seconds, read, images):
        return seconds * (fixed + (1 - fixed) * images * (1 if read == EXACT else small))

    for _ in range(1000):
        seconds, read, images = rng.choice([0.1, 0.2]), rng.choice([EXACT, "small"]), rng.choice([1, 2, 8])
        times.observe(
            speeds[seconds], Load(read, images), truth(seconds, read, images) * rng.lognormal(0, 0.03)
        )
    for seconds, read, images in product(speeds, [EXACT, "small"], [1, 5]):
        assert times.seconds(speeds[seconds], read, images) == pytest.approx(
            truth(seconds, read, images), rel=0.15
        )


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


@pytest.mark.parametrize("speed, fewest, most", [(1, 40, 60), (0.06, 3, 9)])
def test_a_quick_model_is_audited_sparingly(speed, fewest, most):
    rig = Rig(2, kinds=dict.fromkeys(range(2), speed))
    rig.learn()
    for _ in range(100):
        rig.answer(EIGHT)
        rig.run(0.2 * speed)
    assert fewest <= rig.counters["audits"] <= most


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
