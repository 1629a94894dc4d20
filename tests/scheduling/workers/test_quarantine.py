"""Inputs that break the model, told from workers that broke by themselves."""

from math import inf

import pytest

from gcc_ray.scheduling import Draining, Failed, Report
from tests.scheduling.rig import EIGHT, Rig, inputs_of, model, restarts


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
def test_an_input_is_not_suspected_however_many_nodes_are_lost_under_it(notice):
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


@pytest.mark.parametrize("workers, absent", [(4, 0), (3, 1)])
def test_an_input_that_raises_fails_alone_and_costs_no_worker(workers, absent):
    rig = Rig(workers)
    for worker in list(rig.pool.workers.values())[:absent]:
        rig.tell(Failed(worker, "the model does not load"))
        worker.start_at = inf

    def behave(call):
        outputs = [None if (x == 13).any() else model(x) for x in inputs_of(call)]
        return Report(outputs, "too odd" if any(output is None for output in outputs) else None)

    rig.behave = behave
    request = rig.answer([12, 13, 14])
    assert request.classes == [12, "input_failed", 14] and request.latency < 1
    assert sum(restarts(rig)) == absent
