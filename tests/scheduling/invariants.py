"""What must hold of a scheduler's books. The tests check it after every event and every decision."""

from collections import Counter

from gcc_ray.scheduling.requests import Answer
from gcc_ray.scheduling.scheduler import Scheduler
from gcc_ray.scheduling.state import Health, Purpose


def check_invariants(scheduler: Scheduler) -> None:
    """Raises `AssertionError`. It looks at everything, so a service does not call it."""
    _check_workers(scheduler)
    _check_calls(scheduler)
    _check_requests(scheduler)


def _check_workers(scheduler: Scheduler) -> None:
    pool, index = scheduler.pool, scheduler.pool.availability
    ready = {worker for worker in pool.workers.values() if worker.state == Health.READY}
    assert pool.serving == len(ready)
    assert set(index.idle) == {worker for worker in ready if not worker.call}
    assert index.free == sorted(index.free) and index.busy == sorted(index.busy)
    assert all(map(pool.consensus.trusts, index.idle)) and all(call.out for call in index.late)
    hosts = index.hosts.values()
    assert {worker for *_, worker in index.free} == {worker for host in hosts for worker in host.offered}
    assert Counter(worker for host in hosts for worker in (*host.offered, *host.standby)) == Counter(
        index.idle.keys()
    )
    assert Counter(worker.call for *_, worker in index.busy) == Counter(
        c for host in hosts for c in host.running
    )
    for host in hosts:
        # No worker is on offer without a lane, and no lane stays empty while a worker is idle.
        taken = len(host.offered) + len(host.running)
        assert (taken <= host.lanes or not host.offered) and (taken >= host.lanes or not host.standby)
    assert set(index.crowded) == {
        w for hardware, host in index.hosts.items() if hardware.overlaps for w in host.standby
    }


def _check_calls(scheduler: Scheduler) -> None:
    canceller = scheduler.canceller
    assert all(call.out and call.optional and not call.dropped for call in canceller.optional)
    for worker in scheduler.pool.workers.values():
        assert len(worker.calls) <= 2
        for call in worker.calls:
            assert call.worker is worker and worker.state not in (Health.STARTING, Health.RESTARTING)
            assert (
                worker.state == Health.READY or call.purpose == Purpose.PROBE or call.began_at > call.sent_at
            )
            assert all((piece, call) in item.reads for piece in call.pieces for item in piece.serves)
            assert len({piece.rung for piece in call.pieces}) <= 1
            # Only optional work is ever dropped while somebody waits for it.
            assert call.optional or not call.dropped or not any(piece.wanted for piece in call.pieces)
            if call.purpose == Purpose.TRIAL:
                assert len(call.pieces) == 1 and call is worker.call


def _check_requests(scheduler: Scheduler) -> None:
    retries, lanes = scheduler.retries, scheduler.queue.lanes.values()
    queues = [queue for lane in lanes for queue in (lane.realtime, lane.bulk)]
    assert len(scheduler.queue) == sum(map(len, queues))
    unsent = Counter(item for queue in queues for piece in queue.pieces for item in piece.serves)
    for queue in queues:
        assert queue.size == sum(len(positions) for _, positions in queue.requests.values())
        assert set(queue.requests) <= set(scheduler.requests)
    assert all(item.open for item in (*retries.urgent, *retries.to_hedge))
    for request, items in scheduler.requests.items():
        for item in (item for item in items if item.open):
            assert item.unsent == unsent[item] and all(call.out for _, call in item.reads)
            # Something is being done for it, or will be.
            pending = item in retries or item in retries.reviews or item in scheduler.open.changed
            assert pending or item.unsent or item.reads or item.position in request.outcomes
        # Each input is in one place: in a queue, in an item, or refused.
        queued = [at for queue in queues if request in queue.requests for at in queue.requests[request][1]]
        held = [item.position for item in items]
        assert len({*queued, *held}) == len(queued) + len(held)
        assert {*queued, *held, *request.outcomes} == set(range(len(request.inputs)))
        answers = [outcome for outcome in request.outcomes.values() if isinstance(outcome, Answer)]
        assert not request.exact or all(answer.exact for answer in answers)
