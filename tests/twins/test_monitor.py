"""The twin as rungs of the ladder. Here its reads cost 0.4 of the model's."""

from dataclasses import replace

import numpy as np
import pytest

from gcc_ray import Mosaic
from gcc_ray.scheduling import Failed, Purpose, Report
from gcc_ray.twins.monitor import DEATH_EXPIRY
from gcc_ray.twins.reads import twin_read
from tests.scheduling.rig import LARGE, MEDIUM, Rig, image, model


class Twinned(Rig):
    """A thumbnail is wrong on one class in three, unless it is `flawless`, and the twin on those that `twin_errs`."""

    flawless = None
    twin_errs = staticmethod(lambda index: False)

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.behave = lambda call: Report([self._output(piece) for piece in call.pieces])

    def _output(self, piece):
        if not piece.rung:
            return model(piece.pixels())
        name = piece.rung.name
        errs = self.twin_errs if name == "twin" else lambda index: name != self.flawless and index % 3 == 0
        indices = [int(item.input.mean()) for item in piece.items]
        rows = [model(image((index + 7 * errs(index)) % 64)) for index in indices]
        return np.array(rows) if piece.pixels().ndim == 4 else rows[0]

    def cost(self, call):
        return 0.4 if call.variant else 1

    def _profile(self, worker):
        profile = super()._profile(worker)
        seconds = profile.seconds | {("twin", 1): 0.04}
        return replace(
            profile, seconds=seconds, rungs=[*profile.rungs, twin_read()], variant_reactions={"twin": 0.03}
        )

    def teach(self, rounds=120):
        for at in range(rounds):
            self.answer([(4 * at + i) % 64 for i in range(3)])
            self.run(0.3)

    @property
    def in_use(self):
        return [rung.name for rung in self.scheduler.ladder.rungs[1:]]


def test_rungs_that_the_twin_beats_on_both_are_never_used_again():
    rig = Twinned(8)
    rig.teach()
    assert rig.in_use[0] == "twin"
    rig.calls.clear()
    [requests] = rig.traffic(3, (130, 2, {"deadline": 0.25}))
    reads = {
        piece.rung.name
        for call in rig.calls
        if call.purpose != Purpose.AUDIT
        for piece in call.pieces
        if piece.rung
    }
    assert "twin" in reads and not reads & {LARGE, MEDIUM}
    assert any("twin" in request.reads for request in requests)


def test_the_twin_goes_before_slower_thumbnails_until_the_audit_shows_them_clearly_better():
    rig = Twinned(8)
    rig.answer([1])
    assert rig.in_use[0] == "twin"
    rig.twin_errs, rig.flawless = lambda index: index % 7 == 1, LARGE
    rig.teach()
    assert rig.in_use[:2] == [LARGE, "twin"]


def test_a_model_of_fixed_size_gets_the_twin_as_its_spare():
    rig = Twinned(6, Mosaic(8, 12))
    request = rig.submit([1, 2], deadline=0.13)
    rig.freeze(rig.holder(1))
    rig.wait(request)
    assert (request.classes, request.reads, request.exacts) == ([1, 2], ["twin", "exact"], [False, True])
    assert request.on_time


def test_a_twin_whose_agreement_falls_is_put_out_of_use_until_it_recovers():
    rig = Twinned(8)
    rig.teach()
    rig.twin_errs = lambda index: True
    rig.teach(50)
    assert "twin" not in rig.in_use and "agreed on only" in rig.scheduler.ladder.troubles["twin"]
    rig.twin_errs = lambda index: False
    rig.teach(400)
    assert not rig.scheduler.ladder.troubles


@pytest.mark.parametrize("failure, restarts", [("fault", 0), ("death", 2)])
def test_a_twin_that_fails_costs_no_answer(failure, restarts):
    rig = Twinned(6, Mosaic(8, 12))
    sound = rig.behave
    broken = {
        "fault": lambda call: Report([None] * len(call.pieces), faults={"twin": "it fails"}),
        "death": lambda _: "died",
    }
    rig.behave = lambda call: broken[failure](call) if call.variant else sound(call)
    for at in range(6):
        request = rig.answer([at, at + 9], deadline=0.5)
        assert request.classes == [at, at + 9] and all(request.exacts)
        rig.run(0.3)
    assert rig.scheduler.ladder.troubles and not rig.in_use
    assert sum(worker.restarts for worker in rig.pool.workers.values()) <= restarts + (restarts > 0)


def twin_call(rig):
    rig.submit([1, 2], deadline=0.13)
    rig.run(0)
    return next(c.worker.call for c in reversed(rig.calls) if c.variant and c.out and c.sent_at == rig.now)


@pytest.mark.parametrize("with_node", [True, False])
def test_workers_that_go_with_their_nodes_do_not_count_against_the_twin(with_node):
    rig = Twinned(12, Mosaic(8, 12))
    for call in twin_call(rig), twin_call(rig):
        rig.tell(Failed(call.worker, "gone", with_node))
    rig.run(1)
    assert ("twin" in rig.in_use) == with_node


def test_workers_that_froze_together_do_not_count_against_a_twin_that_has_worked_since():
    rig = Twinned(12, Mosaic(8, 12))
    for call in twin_call(rig), twin_call(rig):
        rig.freeze(call.worker)
    rig.run(1)
    twin_call(rig)
    rig.run(20)
    assert sum(worker.restarts for worker in rig.pool.workers.values()) == 2 and "twin" in rig.in_use


@pytest.mark.parametrize("repaired", [True, False])
def test_a_twin_that_crashed_is_tried_again_in_time_at_the_cost_of_one_worker(repaired):
    rig = Twinned(12, Mosaic(8, 12))
    for call in twin_call(rig), twin_call(rig):
        rig.tell(Failed(call.worker, "died"))
    rig.run(DEATH_EXPIRY - 1)
    assert "in a row" in rig.scheduler.ladder.troubles["twin"]
    rig.run(2)
    call = twin_call(rig)
    if not repaired:
        rig.tell(Failed(call.worker, "died"))
    rig.run(1)
    assert ("twin" in rig.in_use) == repaired
