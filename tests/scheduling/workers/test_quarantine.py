"""Inputs that break the model, told from workers that broke by themselves."""

from math import inf

import numpy as np
import pytest

from gcc_ray.outputs.answer import Question
from gcc_ray.scheduling import Draining, Failed, Left, PeersRecorded, Report, Request, Resized
from gcc_ray.scheduling.workers.deaths import DeathRecords, digest_of
from tests.scheduling.rig import EIGHT, Rig, inputs_of, model, restarts


def killed_by_13(workers, **options):
    """A rig whose workers die of that image. It notes the `fewest` that were ever left."""
    rig = Rig(workers, **options)
    healthy, rig.fewest = rig.behave, workers

    def behave(call):
        if not any((x == 13).any() for x in inputs_of(call)):
            return healthy(call)
        rig.fewest = min(rig.fewest, rig.pool.serving - 1)
        return "crashed"

    rig.behave = behave
    return rig


def tell_records(source, other):
    other.tell(PeersRecorded(source.scheduler.quarantine.records.shared(source.now)))


def test_an_input_that_kills_workers_fails_alone_and_only_once():
    rig = killed_by_13(6)
    assert rig.answer(EIGHT).classes == [10, 11, 12, "input_failed", 14, 15, 16, 17]
    deaths = sum(restarts(rig))
    assert rig.answer([13, 5]).classes == ["input_failed", 5]
    assert sum(restarts(rig)) == deaths <= 3


@pytest.mark.parametrize("workers", [3, 4, 8])
@pytest.mark.parametrize("deadline", [None, 0, 0.12, 0.25, 5])
@pytest.mark.parametrize("floor", [0, 4])
def test_an_input_that_is_sent_again_and_again_costs_three_workers_and_never_the_last(
    workers, deadline, floor
):
    rig = killed_by_13(workers, floor=floor)
    for _ in range(4):
        first, killer, last = rig.answer([12, 13, 14], deadline=deadline).classes or (12, "timeout", 14)
        assert killer in ("input_failed", "timeout") and {first, last} <= {12, 14, "timeout"}
    assert rig.answer([13]).classes == ["input_failed"] and rig.answer([12, 14]).classes == [12, 14]
    assert sum(restarts(rig)) == 3 and rig.fewest >= 1


def test_deaths_in_one_pool_count_in_another():
    first, second, third = (killed_by_13(2) for _ in range(3))
    request = first.submit([13])
    first.run(5, lambda: sum(restarts(first)) == 2)
    first.tell(Left(request))
    tell_records(first, second)
    assert second.answer([13]).classes == ["input_failed"] and sum(restarts(second)) == 1
    tell_records(second, third)
    tell_records(first, third)
    assert third.answer([13, 5]).classes == ["input_failed", 5] and sum(restarts(third)) == 0
    third.run(601)
    assert third.scheduler.quarantine.records.shared(third.now) == {}


def test_a_pool_of_one_holds_a_trial_only_while_another_pool_has_a_worker():
    first, second = killed_by_13(4), killed_by_13(1)
    first.submit([13])
    first.run(5, lambda: sum(restarts(first)) == 2)
    tell_records(first, second)
    second.tell(Resized(1, places=3))
    request = second.submit([13])
    second.run(5)
    assert request not in second.finished and restarts(second) == [0]
    second.tell(Resized(1, places=3, elsewhere=1))
    assert second.wait(request).classes == ["input_failed"]


def test_an_input_that_works_is_acquitted_in_every_pool():
    first, second = Rig(4), Rig(4)
    request = first.submit([13], exact=True)
    first.tell(Failed(first.holder(13), "killed"))
    tell_records(first, second)
    assert second.scheduler.quarantine.records.find(request, 0)
    assert first.wait(request).classes == [13]
    tell_records(second, first)
    tell_records(first, second)
    assert not any(rig.scheduler.quarantine.records.find(request, 0) for rig in (first, second))


def test_good_inputs_go_out_by_their_deadline_while_a_suspect_waits_for_a_frozen_worker():
    rig = Rig(3)
    healthy = rig.behave
    rig.behave = lambda call: Report(
        [None if (x == 13).any() else y for x, y in zip(inputs_of(call), healthy(call).outputs, strict=True)]
    )
    request = rig.submit([12, 13], deadline=0.5, exact=True)
    busy = {rig.holder(12), rig.holder(13)}
    rig.freeze(next(worker for worker in rig.pool.workers.values() if worker not in busy))
    assert rig.wait(request).classes == [12, "input_failed"] and request.on_time


def test_an_input_does_not_get_the_last_worker_while_deaths_may_be_unreported():
    rig = Rig(3)
    request = rig.submit([13], deadline=0)
    for _ in range(100):
        rig.run(0.01)
        for call in rig.calls:
            rig.freeze(call.worker)
    assert len(rig.calls) == 2
    assert rig.wait(request).classes == [13] and request.latency < 2


def test_an_input_that_hangs_the_model_holds_three_workers_and_no_more():
    rig = Rig(6, stall_s=5)
    rig.cost = lambda call: inf if call.pieces else 1
    assert rig.answer([13]).classes == ["input_failed"] and len(rig.calls) == sum(restarts(rig)) == 3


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
    rig = killed_by_13(6)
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


def test_a_photo_that_was_deadly_with_some_parameters_is_no_suspect_with_others():
    def asked(images=1, task="", **question):
        return Request([np.ones(3)], 0, task=task, questions=[Question(**question).about((4, 3), images)])

    records = DeathRecords()
    records.add_death(digest_of(asked(parameters='{"rounds": 1e9}'), 0), "it hung", 0)
    assert records.find(asked(1000, parameters='{"rounds": 1e9}'), 0)
    assert not records.find(asked(), 0) and not records.find(
        asked(task="named", parameters='{"rounds": 1e9}'), 0
    )
