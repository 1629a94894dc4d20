"""What must hold of a scheduler's books. The tests check it after every event and every decision."""

from collections import Counter

from gcc_ray.scheduling.records import Health, Purpose, Stage
from gcc_ray.scheduling.requests import Answer
from gcc_ray.scheduling.scheduler import Scheduler


def check_invariants(scheduler: Scheduler) -> None:
    """Raises `AssertionError`. It looks at everything, so a service does not call it."""
    _check_workers(scheduler)
    _check_calls(scheduler)
    _check_requests(scheduler)


def _check_workers(scheduler: Scheduler) -> None:
    pool, roster = scheduler.pool, scheduler.pool.roster
    ready = {worker for worker in pool.workers.values() if worker.state == Health.READY}
    assert pool.serving == len(ready)
    assert set(roster.idle) == {worker for worker in ready if not worker.call}
    assert roster.free == sorted(roster.free) and roster.busy == sorted(roster.busy)
    assert all(map(pool.consensus.trusts, roster.idle)) and all(call.out for call in roster.late)
    hosts = roster.hosts.values()
    assert {worker for *_, worker in roster.free} == {worker for host in hosts for worker in host.offered}
    assert Counter(worker for host in hosts for worker in (*host.offered, *host.benched)) == Counter(
        roster.idle.keys()
    )
    assert Counter(worker.call for *_, worker in roster.busy) == Counter(
        c for host in hosts for c in host.running
    )
    for host in hosts:
        # No worker is on offer without a lane, and no lane stays empty while a worker is idle.
        taken = len(host.offered) + len(host.running)
        assert (taken <= host.lanes or not host.offered) and (taken >= host.lanes or not host.benched)
    assert set(roster.crowded) == {
        w for hardware, host in roster.hosts.items() if hardware.overlaps for w in host.benched
    }


def _check_calls(scheduler: Scheduler) -> None:
    dropper = scheduler.parts.dropper
    assert all(call.out and call.optional and not call.dropped for call in dropper.optional)
    for worker in scheduler.pool.workers.values():
        if call := worker.call:
            assert call.worker is worker and worker.state not in (Health.STARTING, Health.RESTARTING)
            assert worker.state == Health.READY or call.purpose == Purpose.PROBE
            assert all((piece, call) in item.reads for piece in call.pieces for item in piece.serves)
            # Only optional work is ever dropped while somebody waits for it.
            assert call.optional or not call.dropped or not any(piece.wanted for piece in call.pieces)
            if call.purpose == Purpose.TRIAL:
                assert len(call.pieces) == 1


def _check_requests(scheduler: Scheduler) -> None:
    board, lines = scheduler.parts.board, (scheduler.parts.queue.hurried, scheduler.parts.queue.patient)
    unsent = Counter(item for line in lines for piece in line.pieces for item in piece.serves)
    for line in lines:
        assert line.size == sum(len(positions) for _, positions in line.requests.values())
        assert set(line.requests) <= set(scheduler.requests)
    for stage in Stage:
        for item in board[stage]:
            assert item.stage == stage != Stage.CLOSED and all(call.out for _, call in item.reads)
            assert all(request in scheduler.requests for request, _ in item.waiters)
            if item.open:
                assert item.unsent == unsent[item]
                # Something is being done for it, or will be.
                assert (
                    item in board.reviews
                    or item.unsent
                    or item.reads
                    or stage in (Stage.LOST, Stage.ROUGH)
                    or item.codeword.has_mixture
                )
    for request, items in scheduler.requests.items():
        # Each input is in one place: in a line, in an item, or answered.
        queued = [at for line in lines if request in line.requests for at in line.requests[request][1]]
        held = [at for item in set(items) for waiter, at in item.waiters if waiter is request]
        assert len({*queued, *held}) == len(queued) + len(held)
        assert {*queued, *held, *request.outcomes} == set(range(len(request.inputs)))
        assert all(item in board[item.stage] for item in items if item.waiters)
        answers = [outcome for outcome in request.outcomes.values() if isinstance(outcome, Answer)]
        assert not request.exact or all(answer.exact for answer in answers)
