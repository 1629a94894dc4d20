"""A service whose model is quicker in half precision, with two coordinators."""

import os
import signal
from itertools import count

import pytest

from benchmarks.servers import Server, wait_for
from gcc_ray import Client
from tests.colours import picture
from tests.control.membership.test_cells import fresh_status

OVERFLOWING = 63
SEEDS = count()


@pytest.fixture(scope="module")
def service():
    with Server(model="tests.colours:quicker_in_half", workers=2, coordinators=2) as server:
        server.whole(2)
        yield server


def classify(service, indices, seed=None, **options):
    with Client(service.url) as client:
        answers = client.classify([picture(index, seed=seed or next(SEEDS)) for index in indices], **options)
    assert [answer.top[0].index for answer in answers] == list(indices)
    return answers


def test_a_deadline_gets_half_precision_and_an_image_that_overflows_is_read_exactly(service):
    assert "its cheap reads are in bfloat16, by autocast" in service.log
    reads = [read.name for read in service.status().reads]
    assert reads == ["exact", "bfloat16", "bfloat16 23x23", "bfloat16 18x18"]
    wait_for(lambda: classify(service, [5], deadline_ms=80)[0].recovered_by == "bfloat16")
    for _ in range(4):
        assert classify(service, [OVERFLOWING], deadline_ms=1)[0].exact
    status = service.status()
    assert not any(worker.restarts for worker in status.workers) and not any(
        read.cause for read in status.reads
    )


def test_coordinators_pool_their_evidence_and_it_outlives_them_all(service):
    def proven():
        found = fresh_status(service).agreements
        return [each.audit_samples for each in found if each.read != "exact"]

    wait_for(lambda: classify(service, range(8), agreement=0.9) and proven())
    # Repeated images prove nothing, so the other coordinator can only have learnt from the first.
    wait_for(lambda: classify(service, range(8), agreement=0.9, seed=1) and len(proven()) == 2)
    wait_for(lambda: len(set(proven())) == 1)
    old = [cell.pid for cell in service.status().cells]
    for pid in old:
        os.kill(pid, signal.SIGKILL)

    def replaced():
        status = fresh_status(service)
        return status.ready and len(status.cells) == 2 and not set(old) & {cell.pid for cell in status.cells}

    wait_for(lambda: service.log.count("is taken over") >= 2 and replaced())
    wait_for(lambda: classify(service, [1], agreement=0.9, seed=1)[0].recovered_by)
