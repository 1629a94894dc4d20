import numpy as np
import pytest

from gcc_ray.errors import OverloadedError, QueueFullError
from gcc_ray.scheduling import Admission, Audit, Report
from tests.scheduling.rig import Rig, model

EIGHT = list(range(10, 18))


def restarts(rig):
    return [worker.restarts for worker in rig.pool.workers.values()]


@pytest.mark.parametrize("busy", [True, False])
def test_a_frozen_worker_is_replaced(busy):
    rig = Rig(4)
    rig.freeze(rig.pool.workers[1])
    for _ in range(5 * busy):
        assert rig.answer(EIGHT).classes == EIGHT
    assert sum(call.worker.id == 1 for call in rig.calls) == busy
    rig.run(25)
    assert restarts(rig) == [0, 1, 0, 0] and rig.pool.serving == 4


def test_a_worker_that_stays_slow_gets_no_work_and_is_replaced():
    rig = Rig(4)
    rig.slowdown[2] = 10
    while not any(restarts(rig)):
        rig.answer(EIGHT)
        assert rig.now < 30
    assert sum(call.worker.id == 2 for call in rig.calls) == 2
    assert restarts(rig) == [0, 0, 1, 0] and "10 times slower" in rig.pool.workers[2].cause


def test_nobody_is_replaced_when_everyone_slows_down():
    rig = Rig(4)
    rig.slowdown = dict.fromkeys(range(4), 10)
    for _ in range(30):
        rig.answer(EIGHT)
    assert restarts(rig) == [0] * 4 and rig.pool.times.expected(2) == pytest.approx(2)


def test_restarts_back_off():
    rig = Rig(1)
    rig.can_start = False
    rig.starts.clear()
    rig.scheduler.failed(rig.pool.workers[0], "killed", rig.now)
    rig.run(125)
    assert np.diff(rig.starts).round().tolist() == [1, 2, 4, 8, 16, 30, 30, 30]


def test_an_input_that_kills_workers_fails_alone_and_only_once():
    rig = Rig(6)
    healthy = rig.behave
    rig.behave = lambda call: "crashed" if any((x == 13).any() for x in call.inputs()) else healthy(call)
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


def test_an_input_that_raises_fails_alone_and_costs_no_worker():
    rig = Rig(4)

    def behave(call):
        outputs = [None if (x == 13).any() else model(x) for x in call.inputs()]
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


def test_the_pool_gives_up_only_vacant_places():
    rig = Rig(4)
    rig.can_start = False
    rig.scheduler.failed(rig.pool.workers[1], "its node is gone", rig.now)
    rig.pool.resize(2)
    assert list(rig.pool.workers) == [0, 2, 3]


def test_admission_refuses_large_requests_before_small_ones():
    admission = Admission(capacity=100, turn=8)
    with admission.admit(256):
        with pytest.raises(OverloadedError) as refusal:
            admission.check(256)
        assert refusal.type is not QueueFullError  # The proxy would repeat that to small requests too.
        admission.check(1)
    admission.check(256)


def test_the_audit_is_calibrated_on_samples_that_it_has_not_seen():
    rng, audit = np.random.default_rng(0), Audit()

    def sample():
        recovered = rng.dirichlet([0.4] * 5)
        return recovered, np.eye(5)[rng.choice(5, p=recovered)]

    for _ in range(1000):
        audit.observe(*sample())
    unseen = [sample() for _ in range(3000)]
    expected = np.array([audit.expected_agreement(recovered) for recovered, _ in unseen])
    agreed = np.array([recovered.argmax() == exact.argmax() for recovered, exact in unseen])
    assert (
        max(abs(expected[b].mean() - agreed[b].mean()) for b in np.array_split(expected.argsort(), 4)) < 0.05
    )
