"""Several cells, stopped and killed under load. The tests share one service, and the last one ends it."""

import os
import re
import shutil
import signal
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event

import httpx
import psutil
import pytest

from benchmarks.servers import Server, wait_for
from gcc_ray import Client
from gcc_ray.tuning.drill.freezing import frozen
from gcc_ray.wire import Status
from tests.colours import picture


@pytest.fixture(scope="module")
def shared():
    with Server(model="tests.colours:model", workers=2, coordinators=2) as server:
        server.pids = server.whole(2)
        yield server


def fresh_status(service):
    """On a new connection, which no frozen cell takes."""
    return Status.model_validate_json(httpx.get(f"{service.url}/v1/status", timeout=60).content)


def folder_of(service):
    return Path(next(p for p in service.family() if p.name() == "raylet").environ()["RAY_TMPDIR"])


def balanced(service):
    status = fresh_status(service)
    ready = [worker.pid for worker in status.workers if worker.state == "ready"]
    return ready == service.pids and [len(cell.workers) for cell in status.cells] == [1, 1] and status


@contextmanager
def load(service):
    """Gives a function that waits until each caller has had two more answers."""
    stop, answered = Event(), [0] * 3

    def call(caller):
        with Client(service.url) as client:
            while not stop.wait(0.03):
                indices = [(answered[caller] + 20 * caller + i) % 64 for i in range(2)]
                assert [p.top[0].index for p in client.classify(map(picture, indices))] == indices
                answered[caller] += 1

    def progress():
        before = list(answered)
        wait_for(
            lambda: (
                all(a > b + 1 for a, b in zip(answered, before, strict=True))
                or any(c.done() for c in callers)
            )
        )

    with ThreadPoolExecutor() as threads:
        callers = [threads.submit(call, caller) for caller in range(3)]
        try:
            progress()
            yield progress
        finally:
            stop.set()
    for caller in callers:
        caller.result()


def test_a_killed_cells_workers_go_to_the_other_and_come_back_to_its_successor(shared):
    victim = wait_for(lambda: balanced(shared)).cells[0].pid
    with load(shared):
        os.kill(victim, signal.SIGKILL)
        wait_for(lambda: (status := balanced(shared)) and victim not in [cell.pid for cell in status.cells])
    wait_for(lambda: "cell 0 was lost" in shared.log)


def test_callers_step_round_a_frozen_cell_which_cannot_command_its_workers_when_it_thaws(shared):
    """Cell 1 has outlived the test before, so it is the leader, and leads again when it thaws."""
    victim = psutil.Process(wait_for(lambda: balanced(shared)).cells[1].pid)
    # It would kill the cell before that could thaw.
    [watchdog] = [p for p in victim.children() if "watchdog_process.py" in " ".join(p.cmdline())]
    with load(shared) as progress:
        watchdog.suspend()
        victim.suspend()
        try:
            progress()
            wait_for(lambda: [len(cell.workers) for cell in fresh_status(shared).cells] == [2])
            progress()
        finally:
            victim.resume()
            watchdog.resume()
        wait_for(lambda: balanced(shared))
        progress()


def test_a_cell_whose_only_worker_freezes_hands_its_requests_over(shared):
    wait_for(lambda: balanced(shared))
    with load(shared) as progress, frozen(shared.pids[0], 14):
        wait_for(lambda: fresh_status(shared).workers[0].state == "stalled")
        progress()
        assert [worker.state for worker in fresh_status(shared).workers] == ["stalled", "ready"]


def test_rays_logs_have_no_line_for_a_cancelled_call(shared):
    body = {"images": [b64encode(picture(index)).decode() for index in range(32)]}

    def abandon():
        with suppress(httpx.TimeoutException):
            httpx.post(f"{shared.url}/v1/classify", json=body, timeout=0.15)
        return fresh_status(shared).counters.dropped >= before + 3

    before = wait_for(lambda: balanced(shared)).counters.dropped
    wait_for(abandon)
    logs = [file.read_text() for file in folder_of(shared).glob("ray/session_latest/logs/python-core-*")]
    assert logs and not re.search("Cancelling an actor task|Task failed.*WorkerActor.*run", "".join(logs))


def test_when_the_embedded_ray_dies_the_command_exits_with_the_cause_and_leaves_only_its_logs(shared):
    family, folder = shared.family(), folder_of(shared)
    os.kill(shared.pids[0], signal.SIGSTOP)
    next(process for process in family if process.name() == "gcs_server").kill()
    assert shared.process.wait(60) == 1 and "gcs_server" in shared.log.splitlines()[-1]
    wait_for(lambda: all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in family))
    logs = Path(shared.log.rpartition("logs are in ")[2].strip())
    assert (logs / "gcs_server.out").stat().st_size and not folder.exists()
    shutil.rmtree(logs.parent)
