"""The ladder of small reads."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from gcc_ray import Mosaic
from gcc_ray.codes.base import VariantRead
from gcc_ray.scheduling import EXACT, Hardware, Purpose, Report
from gcc_ray.scheduling.requests import name_of
from tests.scheduling.rig import (
    LARGE,
    MEDIUM,
    SMALL,
    TINY,
    Rig,
    image,
    inputs_of,
    model,
)


def in_use(rig):
    return list(map(name_of, rig.scheduler.ladder.rungs))


@pytest.mark.parametrize(
    "deadline, read", [(0.25, EXACT), (0.2, LARGE), (0.18, MEDIUM), (0.16, SMALL), (0.135, TINY), (0, MEDIUM)]
)
def test_a_late_original_is_retried_by_the_best_read_that_is_in_time(deadline, read):
    rig = Rig(4, hardware=lambda _: Hardware("one core"))
    request = rig.submit([10], deadline)
    rig.run(0)
    rig.freeze(rig.calls[0].worker)
    assert rig.wait(request).classes == [10]
    assert request.reads == [read] and (request.on_time or not deadline)


def test_a_retry_that_straggles_is_retried_in_turn():
    rig = Rig(4, hardware=lambda _: Hardware("one core"))
    request = rig.submit([10], deadline=0.3)
    for seconds in 0, 0.12:
        rig.run(seconds)
        rig.freeze(rig.calls[-1].worker)
    assert rig.wait(request).on_time and request.reads == [LARGE]


def test_min_agreement_keeps_a_burst_off_the_rungs_that_fall_short():
    rig = Rig(4, min_agreement=0.9)
    assert in_use(rig) == [EXACT]
    rig.behave = lambda call: Report([model(x + (x.shape[-1] < 10)) for x in inputs_of(call)])
    rig.learn()
    assert in_use(rig) == [EXACT, LARGE, MEDIUM]
    [requests] = rig.traffic(3, (120, 2, {"deadline": 0.3}))
    answers = [outcome for request in requests for outcome in request.outcomes.values()]
    assert {MEDIUM} <= {answer.read for answer in answers} <= {EXACT, LARGE, MEDIUM}
    assert all(answer.exact or answer.expected_agreement >= 0.9 for answer in answers)


@pytest.mark.parametrize("judged, exact", [(0.76, True), (None, True), (0.95, False)])
def test_min_agreement_holds_for_what_the_caller_makes_of_an_answer_too(judged, exact):
    rig = Rig(4, min_agreement=0.9)
    rig.learn()
    request = rig.submit([10], deadline=0.08)
    request.judge = SimpleNamespace(expected_agreement=lambda _: judged)
    assert rig.wait(request).exacts == [exact]


def test_a_rung_that_saves_no_time_or_that_a_quicker_one_beats_is_not_used():
    assert in_use(Rig(2, fixed=0.999)) == [EXACT]
    rig = Rig(4)
    rig.behave = lambda call: Report([model(x + (x.shape[-1] == 12)) for x in inputs_of(call)])
    rig.learn()
    assert in_use(rig) == [EXACT, MEDIUM, SMALL, TINY]


def test_a_small_read_that_the_model_fails_on_is_done_again_exactly():
    rig = Rig(1)
    rig.behave = lambda call: Report(
        [model(x) if x.shape[-1] == 14 else None for x in inputs_of(call)],
        "NaN" if EXACT not in call.shape else None,
    )
    request = rig.answer([10], deadline=0.06)
    assert (request.classes, request.exacts, rig.pool.workers[0].restarts) == ([10], [True], 0)


@pytest.mark.parametrize("code, reads", [(None, [LARGE, MEDIUM, SMALL, TINY]), (Mosaic(8, 12), ["strips"])])
def test_the_audit_is_fed_on_a_pool_that_is_never_idle(code, reads):
    rig = Rig(4, code)
    rig.wait(rig.submit(list(range(64)) * 2, deadline=50))
    assert rig.counters["audits"] <= 4  # With so much room, only the workers that fall idle at the end.
    bulk = rig.submit(list(range(64)) * 45, deadline=90, timeout=99)
    rig.wait(bulk)
    assert all(rig.scheduler.audit.agreement(read) is not None for read in reads)
    assert rig.counters["spares"] < 10 and bulk.latency < 1.07 * 45 * 64 * 0.1 / 4


@pytest.mark.parametrize("samples, kept", [(20, True), (200, False)])
def test_a_smaller_size_displaces_a_larger_only_on_enough_samples(samples, kept):
    rig = Rig(8)
    ladder, right, wrong = rig.scheduler.ladder, model(image(1)), model(image(2))
    for at in range(samples):
        for read in "other", TINY, SMALL, MEDIUM, LARGE:
            rig.scheduler.audit.observe(read, wrong if read == LARGE and at % 10 == 0 else right, right)
    ladder.refresh()
    assert (LARGE in [rung.name for rung in ladder.rungs[1:]]) == kept


@pytest.mark.parametrize("wrong, shrinks", [(True, False), (False, True)])
def test_time_is_kept_for_a_retry_only_where_small_reads_seldom_change_the_answer(wrong, shrinks):
    rig = Rig(1)
    rig.behave = lambda call: Report([model(x + (x.shape[-1] < 14 and wrong)) for x in inputs_of(call)])
    rig.learn()
    rig.run(1)
    first, second = rig.submit([1], deadline=0.21), rig.submit([2], deadline=0.21)
    assert rig.wait(first).on_time and rig.wait(second).on_time
    assert all(first.exacts + second.exacts) != shrinks


def test_the_audit_backs_off_while_one_caller_cuts_each_of_its_samples_short():
    rig = Rig(1)
    for index in range(40):
        rig.answer([index])
        rig.run(0.004)
    assert 0 < rig.counters["audits"] == rig.counters["dropped"] < 10


def test_a_spare_is_an_exact_read_of_each_image_where_the_workers_offer_no_thumbnail():
    class WithoutCheapReads(Rig):
        def _profile(self, worker):
            return replace(super()._profile(worker), rungs=())

    rig = WithoutCheapReads(4)
    request = rig.submit([3, 4], deadline=0.15)
    rig.run(0)
    rig.freeze(rig.calls[0].worker)
    assert rig.wait(request).exacts == [True, True] and request.on_time
    assert rig.sent(Purpose.SPARE) and not any(call.rung for call in rig.calls)


def test_a_variant_that_one_worker_lacks_is_not_used():
    half = VariantRead("float16", rank=3)

    class Mixed(Rig):
        def _profile(self, worker):
            own = super()._profile(worker)
            return (
                replace(own, rungs=[half], seconds={**own.seconds, (half.name, 1): 0.04})
                if worker.id
                else own
            )

    ladder = Mixed(2).scheduler.ladder
    assert ladder.troubles == {"float16": "a worker goes without it"} and half not in ladder.measured
