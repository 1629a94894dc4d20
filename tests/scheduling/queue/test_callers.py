"""Several callers on one pool."""

from contextlib import suppress
from math import inf

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray import GCC, Uncoded
from gcc_ray.errors import OverloadedError
from gcc_ray.scheduling import DECODED, Caller, Holdings, Request, Turns
from tests.scheduling.rig import Rig

MODEST, FLOOD, HEAVY = Caller("modest"), Caller("flood"), Caller("heavy", 3)
WEIGHTS = st.lists(st.floats(0.01, 100), min_size=1, max_size=6)


def callers(weights):
    return [Caller(str(number), weight) for number, weight in enumerate(weights)]


@given(WEIGHTS, st.randoms(use_true_random=False))
def test_callers_who_all_wait_are_served_by_their_weights_whatever_their_work_costs(weights, random):
    turns, served = Turns(), dict.fromkeys(callers(weights), 0)
    for caller in served:
        turns.join(caller, 0)
    for _ in range(200):
        caller, seconds = turns.first(served), random.random()
        turns.served(caller, seconds)
        served[caller] += seconds
    least = min(seconds / caller.weight for caller, seconds in served.items())
    assert all(seconds - 1 <= least * caller.weight + 1e-6 for caller, seconds in served.items())


@given(WEIGHTS, st.lists(st.integers(0, 1000), min_size=6, max_size=6), st.integers(1, 50))
def test_nobody_waits_for_more_than_there_is_or_than_the_weights_allow(weights, amounts, more):
    held = Holdings(zip(callers(weights), amounts, strict=False))
    for caller, own in held.items():
        through = held.through(caller, more)
        assert own + more <= through <= held.total + more + 1e-6
        assert through <= (own + more) * sum(weights) / caller.weight + 1e-6


@pytest.mark.parametrize("flood", [{"deadline": 0.6}, {"deadline": 0.3}, {"deadline": 30, "exact": True}, {}])
@pytest.mark.parametrize("gpu", [{}, {"floor": 3, "fixed": 0.2}], ids=["cpu", "gpu"])
def test_a_caller_within_its_share_is_exact_and_on_time_beside_any_flood(flood, gpu):
    rig = Rig(4, **gpu)
    rate = 300 if 0 < flood.get("deadline", inf) < 1 else 70
    modest, flooding = rig.traffic(
        4, (6, 1, {"deadline": 1.2 if gpu else 0.6, "caller": MODEST}), (rate, 2, flood | {"caller": FLOOD})
    )
    # The two are level until the flood has had a few calls.
    settled = [request for request in modest if request.arrival > modest[0].arrival + 0.6]
    assert all(request.on_time for request in modest) and all(all(request.exacts) for request in settled)
    assert any(request.refusal or request.latency > 2 for request in flooding)


@pytest.mark.parametrize("code", [None, Uncoded(4), GCC(4, 6)])
def test_bulk_work_is_shared_by_weight_and_what_one_leaves_the_other_gets(code):
    rig = Rig(4, code)
    requests = {caller: [rig.submit(range(60), caller=caller) for _ in range(3)] for caller in (FLOOD, HEAVY)}
    work, start = rig.scheduler.queue.work, rig.now
    rig.run(2)
    before = dict(work)
    rig.run(3)
    assert (work["heavy"] - before["heavy"]) / (work["flood"] - before["flood"]) == pytest.approx(3, rel=0.15)
    assert all(rig.wait(request).classes for own in requests.values() for request in own)
    assert rig.now - start < 1.1 * (work["heavy"] + work["flood"]) / 4


def test_a_shorter_deadline_buys_no_more_of_the_pool():
    rig = Rig(4)
    rig.traffic(
        5, (250, 2, {"deadline": 0.25, "caller": FLOOD}), (250, 2, {"deadline": 0.5, "caller": MODEST})
    )
    assert rig.scheduler.queue.work["flood"] < 1.1 * rig.scheduler.queue.work["modest"]


def test_many_small_callers_share_calls_and_are_on_time():
    rig = Rig(2, floor=4, fixed=0.2)
    streams = [(0.5, 1, {"deadline": 2, "caller": caller}) for caller in callers([1] * 30)]
    assert all(request.on_time for stream in rig.traffic(10, *streams) for request in stream)
    assert np.mean([len({item.request.caller for item in call.items}) for call in rig.calls]) > 2


def test_a_full_queue_refuses_only_the_caller_who_has_filled_it():
    rig = Rig()
    admission = rig.scheduler.admission
    admission.limit = 100

    def admitted(caller):
        count, request = 0, Request((), rig.now, caller=caller)
        with suppress(OverloadedError):
            while count < 1000:
                admission.admit(request, 1, rig.scheduler.code, rig.now, DECODED, elsewhere=False)
                count += 1
        return count

    assert [admitted(caller) for caller in (FLOOD, HEAVY, MODEST, FLOOD)] == [100, 75, 20, 0]


def test_a_caller_who_has_gone_is_forgotten():
    rig = Rig(2)
    rig.answer([1], deadline=0.3, caller=MODEST)
    rig.run(61)
    assert not rig.scheduler.queue.lanes and rig.scheduler.queue.tightest(rig.now) == inf
    assert rig.answer([2], deadline=0.3, caller=MODEST).classes == [2]
