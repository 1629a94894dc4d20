"""Workers that are quick and wrong."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.scheduling import Ballot, Failed, Fingerprint, PeersVoted, Resized, Worker
from gcc_ray.scheduling.workers.consensus import Consensus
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


def test_other_pools_outvote_a_pool_that_is_wrong_throughout_and_settle_a_tie():
    right = Rig(1, offsets={}).pool.consensus.groups[0].fingerprint
    for offsets, expected in ({0: 1, 1: 1}, ["disagreeing"] * 2), ({0: 1}, ["disagreeing", "ready"]):
        rig = Rig(2, offsets=offsets)
        rig.tell(Resized(2, places=5))
        rig.tell(PeersVoted([Ballot(right, [2, 3, 4])]))
        rig.run(1)
        assert states(rig) == expected


@pytest.mark.parametrize("rate", [0, 45])
def test_a_wrong_worker_is_found_after_a_burst_and_under_load_even_if_it_cannot_drop_calls(rate):
    rig = Rig(4, drops=False, offsets={})
    for request in [rig.submit([i]) for i in range(6)]:
        rig.wait(request)
    rig.offsets[0] = 5
    rig.traffic(35, (rate, 8, {})) if rate else rig.run(35)
    assert states(rig) == ["disagreeing", "ready", "ready", "ready"]
