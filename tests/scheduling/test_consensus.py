"""Workers that are quick and wrong, and places that the cluster loses."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.scheduling import Failed, Fingerprint, Resized, Worker
from gcc_ray.scheduling.consensus import Consensus
from tests.scheduling.rig import Rig


def states(rig):
    return [worker.state for worker in rig.pool.workers.values()]


def test_a_worker_that_joins_with_other_weights_gets_no_work():
    rig = Rig(4, offsets={2: 1})
    assert rig.answer(range(32)).classes == list(range(32))
    assert states(rig) == ["ready", "ready", "disagreeing", "ready"]
    assert all(call.worker.id != 2 for call in rig.calls)
    assert "disagrees with the majority" in rig.pool.cause(rig.pool.workers[2])


def test_rounding_is_no_disagreement():
    assert states(Rig(3, offsets={1: 1e-3})) == ["ready"] * 3


def test_a_card_that_goes_wrong_is_found_while_idle_and_taken_back_when_right():
    rig = Rig(4, offsets={})
    rig.offsets[1] = 1
    rig.run(15)
    assert states(rig) == ["ready", "disagreeing", "ready", "ready"]
    del rig.offsets[1]
    rig.run(15)
    assert states(rig) == ["ready"] * 4 and not any(w.restarts for w in rig.pool.workers.values())


def test_losing_the_sound_workers_does_not_hand_the_pool_to_a_wrong_one():
    rig = Rig(3, offsets={0: 1})
    rig.can_start = False
    for number in 1, 2:
        rig.tell(Failed(rig.pool.workers[number], "its process died"))
    assert rig.answer([5], timeout=30).classes == ["timeout"]


@given(st.lists(st.integers(0, 2), min_size=1, max_size=9))
def test_in_any_order_of_joining_a_majority_is_trusted_and_nobody_else(answers):
    consensus, workers = Consensus(), [Worker(number) for number in range(len(answers))]
    for worker, answer in zip(workers, answers, strict=True):
        consensus.vote(worker, Fingerprint(np.array([answer, 9.0]), 1e-3), len(workers))
    trusted = {answer for worker, answer in zip(workers, answers, strict=True) if consensus.trusts(worker)}
    majority = {answer for answer in answers if 2 * answers.count(answer) > len(answers)}
    assert len(trusted) <= 1 and majority <= trusted


def test_places_that_the_cluster_lost_are_counted_until_they_return():
    rig = Rig(6)
    rig.can_start = False
    for worker in list(rig.pool.workers.values())[:5]:
        rig.tell(Failed(worker, "its process died"))
    rig.tell(Resized(1))
    assert (len(rig.pool.workers), rig.pool.lost(rig.now)) == (1, 5)
    rig.tell(Resized(4))
    assert rig.pool.lost(rig.now) == 2
