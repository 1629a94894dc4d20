"""Real processes, stopped and killed under load. The tests share a service, and each leaves it whole.

Those that concern workers run on both transports.
"""

import base64
import os
import random
import re
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection
from io import BytesIO
from threading import Event
from time import sleep

import psutil
import pytest
from PIL import Image
from playwright.sync_api import expect

from benchmarks.servers import Server, wait_for
from gcc_ray import Client
from gcc_ray.cli.status import _summary
from gcc_ray.tuning.drill.freezing import frozen
from tests import light
from tests.colours import picture
from tests.images.test_reading import saved
from tests.timeouts import shortened

WORKERS = 4
# Seconds. Only a cell that is stopped, or that has its core and never yields, can use them up.
FROZEN_AFTER = 5
WAITS = shortened(FROZEN_AFTER=FROZEN_AFTER, CHECK_EVERY=2, LONGEST_BACK_OFF=2)
ON_ONE_TRANSPORT = pytest.mark.parametrize("shared", ["auto"], indirect=True)


@pytest.fixture(scope="module", params=["auto", "ray"])
def shared(request, tmp_path_factory):
    faults = tmp_path_factory.mktemp("faults")
    settings = {
        "model": "tests.light:model",
        "workers": WORKERS,
        "transport": request.param,
        "stall_s": 4,
        "max_queue": 128,
        "timeout_s": 200,
    }
    with Server(os.environ | WAITS | light.ENVIRONMENT | {"TEST_FAULTS": str(faults)}, **settings) as server:
        server.faults, server.transport = faults, {"auto": "direct", "ray": "ray"}[request.param]
        yield server


@pytest.fixture
def service(shared):
    shared.pids = shared.whole(WORKERS)
    assert {worker.transport for worker in shared.status().workers} == {shared.transport}
    return shared


def post(service, indices, seed=0, **options):
    files = [("f", (str(index), picture(index, seed=seed + at))) for at, index in enumerate(indices)]
    return service.http.post("/v1/classify", files=files, **options)


def classes(response):
    return [
        p["top"][0]["index"] if "top" in p else p["error"]["code"] for p in response.json()["predictions"]
    ]


@contextmanager
def load(service, allowed=()):
    """Two callers that never retry. Every answer must be their own, and any other status one that is allowed."""
    stop, statuses = Event(), []

    def call(seed):
        rng = random.Random(seed)
        while not stop.wait(0.05):
            indices = rng.sample(range(64), rng.randint(1, 8))
            response = post(service, indices)
            statuses.append(response.status_code)
            if response.status_code in allowed:
                assert response.json()["error"]["code"] == "unavailable" and response.headers["Retry-After"]
            else:
                assert response.status_code == 200 and classes(response) == indices, response.text

    with ThreadPoolExecutor(2) as threads:
        callers = [threads.submit(call, seed) for seed in range(2)]
        try:
            wait_for(lambda: statuses)
            yield
            seen = len(statuses)
            wait_for(lambda: 200 in statuses[seen:] or any(caller.done() for caller in callers))
        finally:
            stop.set()
    for caller in callers:
        caller.result()


def causes(service):
    return " ".join(worker.cause or "" for worker in service.status().workers)


def backing_off(service):
    """Waits until a place has stayed empty for most of a second."""

    def empty():
        return {(w.id, w.restarts) for w in service.status().workers if w.state == "restarting"}

    wait_for(lambda: empty() & (sleep(0.6) or empty()))


def test_a_worker_that_is_quick_and_wrong_gets_no_work(service):
    """It comes first, since after a burst probes wait longer for a free worker."""
    (service.faults / str(service.pids[0])).write_text("wrong")
    wait_for(lambda: service.status().workers[0].state == "disagreeing")
    assert "disagrees with the majority" in service.status().workers[0].cause
    assert classes(post(service, range(64))) == list(range(64))
    os.kill(service.pids[0], signal.SIGKILL)
    service.whole(WORKERS, without=service.pids[0])


@pytest.mark.parametrize(
    "fault, cause",
    [
        (signal.SIGKILL, "its process died"),
        (signal.SIGSTOP, "gave no answer"),
        ("raise", "fell off the bus"),
        ("memory", "allocate"),
        ("nan", "NaN"),
        ("slow", "times slower"),
    ],
)
def test_a_faulty_worker_costs_no_answer_and_is_replaced(service, fault, cause):
    victim = service.pids[0]
    with load(service):
        if isinstance(fault, str):
            (service.faults / str(victim)).write_text(fault)
        else:
            os.kill(victim, fault)
        assert service.whole(WORKERS, without=victim)[1:] == service.pids[1:], service.log
    assert cause in service.status().workers[0].cause
    wait_for(lambda: cause in service.log and victim not in [process.pid for process in service.family()])


def test_a_batch_that_runs_out_of_memory_is_halved_and_nobody_restarts(service):
    fault = service.faults / str(service.pids[0])
    fault.write_text("little memory")

    def limit():
        """A call that is slowed by its halving may be dropped, and the next one then reports the limit."""
        assert classes(post(service, range(64))) == list(range(64))
        return service.status().workers[0].batch_limit

    assert wait_for(limit) <= 2 and service.ready_pids() == service.pids
    wait_for(lambda: "ran out of memory" in service.log)
    fault.unlink()


@pytest.mark.parametrize("poison, cause", [("raise", "too red"), ("nan", "NaN")])
def test_an_image_that_the_model_fails_on_fails_alone(service, poison, cause):
    with load(service):
        response = post(service, [1, poison, 2])
    assert classes(response) == [1, "input_failed", 2]
    assert cause in response.json()["predictions"][1]["error"]["message"]
    assert service.ready_pids() == service.pids


def test_an_image_that_kills_the_process_fails_alone_and_only_once(service):
    with load(service):
        assert classes(post(service, [1, "exit", 2])) == [1, "input_failed", 2]
        assert "an input crashed it" in causes(service)
        pids = service.whole(WORKERS)
        assert post(service, ["exit"]).status_code == 422
    assert service.ready_pids() == pids


def test_with_no_worker_and_no_model_it_says_why_and_then_heals(service):
    (service.faults / "cannot-load").write_text("yes")
    with load(service, allowed=[503]):
        for pid in service.pids:
            os.kill(pid, signal.SIGKILL)
        wait_for(lambda: "disk that is gone" in (service.status().cause or ""))
        assert [service.http.get(path).status_code for path in ("/readyz", "/livez")] == [503, 200]
        assert post(service, [1]).status_code == 503
        backing_off(service)
        (service.faults / "cannot-load").unlink()
        service.whole(WORKERS)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_the_only_cell_is_replaced_and_its_successor_takes_over_the_workers(service, fault):
    [cell] = service.status().coordinators
    with ThreadPoolExecutor() as threads, Client(service.url, images_per_request=128) as client:
        long = threads.submit(client.classify, [picture(i, seed=i) for i in range(128)], exact=True)
        wait_for(lambda: service.status().queue_depth)
        os.kill(cell.pid, fault)
        assert [p.top[0].index for p in long.result()] == [i % 64 for i in range(128)]
    assert service.whole(WORKERS) == service.pids and service.status().coordinators[0].pid != cell.pid
    wait_for(lambda: "takes over its workers" in service.log)


@contextmanager
def starved(pid):
    """Leaves a process about a thousandth of one core. It stays at the lowest priority afterwards."""
    core = {max(os.sched_getaffinity(0))}
    hogs = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
    threads = [thread.id for thread in psutil.Process(pid).threads()]
    try:
        for task in *threads, *(hog.pid for hog in hogs):
            os.sched_setaffinity(task, core)
        for thread in threads:
            os.sched_setscheduler(thread, os.SCHED_IDLE, os.sched_param(0))
        yield
    finally:
        for hog in hogs:
            hog.kill()
            hog.wait()


@ON_ONE_TRANSPORT
def test_a_cell_that_waits_for_a_core_is_not_taken_for_frozen(service):
    [cell] = service.status().cells
    with ThreadPoolExecutor() as threads:
        with starved(cell.pid):
            slow = threads.submit(post, service, range(64))
            assert not wait([slow], timeout=FROZEN_AFTER + 2).done
        assert classes(slow.result()) == list(range(64))
    assert [each.pid for each in service.status().cells] == [cell.pid]
    os.kill(cell.pid, signal.SIGKILL)  # Its successor has the usual priority.
    wait_for(lambda: service.status().cells[0].pid != cell.pid)


@ON_ONE_TRANSPORT
def test_an_outage_is_not_blamed_on_what_the_workers_were_once_replaced_for(service):
    os.kill(service.pids[0], signal.SIGKILL)
    pids = service.whole(WORKERS, without=service.pids[0])
    assert "its process died" in causes(service)
    with ThreadPoolExecutor() as threads, ExitStack() as stack:
        for pid in pids:
            stack.enter_context(frozen(pid, 60))
        accepted = threads.submit(post, service, range(64))
        status = wait_for(lambda: not (now := service.status()).ready and now)
        stack.close()
        assert classes(accepted.result()) == list(range(64))
    assert status.cause == "no worker is ready: a worker has stalled, and its call is long overdue"
    assert "worker 0 is stalled" in _summary(status)


@ON_ONE_TRANSPORT
def test_another_sites_page_cannot_use_a_service_that_has_no_token(service, browser):
    """To a browser, localhost and 127.0.0.1 are two sites."""
    page, reloads = browser.new_page(), service.log.count("reading the settings")
    page.goto(f"http://localhost:{service.port}/livez")
    with page.expect_response("**/v1/reload*") as refused:
        page.evaluate("url => fetch(url, {method: 'POST', mode: 'no-cors'})", f"{service.url}/v1/reload")
    assert refused.value.status == 403 and service.log.count("reading the settings") == reloads

    page.goto(service.url)
    page.get_by_label("pick them").wait_for()
    page.get_by_label("pick them").set_input_files({"name": "a.png", "mimeType": "", "buffer": picture(3)})
    expect(page.locator("#answers")).to_contain_text("colour 3")

    rebound = {"Host": f"rebound.example:{service.port}"}
    assert service.http.get("/v1/status", headers=rebound).json()["error"]["code"] == "forbidden"
    assert post(service, [1], headers=rebound).status_code == 403


@ON_ONE_TRANSPORT
def test_a_file_that_freezes_or_kills_its_decoder_holds_up_nobody_else(service):
    def send():
        return service.http.post("/v1/classify", content=file.getvalue())

    file = BytesIO()
    Image.open(BytesIO(picture(5))).save(file, "TIFF")
    assert classes(send()) == [5]
    [decoder] = [process for process in service.family() if "--multiprocessing-fork" in process.cmdline()]
    decoder.suspend()
    with ThreadPoolExecutor() as threads:
        stuck = threads.submit(send)
        assert not wait([stuck], timeout=1).done
        assert classes(post(service, [1])) == [1] and classes(send()) == [5]
        decoder.kill()
        assert "decoder crashed" in stuck.result().json()["error"]["message"]


@ON_ONE_TRANSPORT
def test_a_cell_that_is_behind_refuses_only_requests_whose_deadline_it_would_miss(service):
    def send(query, seed):
        connection = HTTPConnection("127.0.0.1", service.port)
        connection.request("POST", f"/v1/classify{query}", picture(3, seed=seed))
        return connection

    assert classes(post(service, [1])) == [1]
    before = service.status()
    with frozen(before.cells[0].pid, 10):
        realtime = [send("?deadline_ms=300", seed) for seed in range(60)]
        bulk = [
            send(query, seed) for query in ("", "?deadline_ms=0", "?deadline_ms=1e5") for seed in range(5)
        ]
        time.sleep(0.4)
    bodies = [connection.getresponse().read() for connection in realtime]
    refusals = [body for body in bodies if b'"overloaded"' in body]
    assert len(refusals) > 50 and all(b"would miss its deadline" in body for body in refusals)
    assert all(body in refusals or body.endswith(b'"late":true}') for body in bodies)
    assert all(b'"top":[{"index":3,' in connection.getresponse().read() for connection in bulk)
    assert service.status().counters.refused == before.counters.refused + len(refusals)


def test_a_caller_that_leaves_or_dawdles_costs_the_others_nothing(service):
    def connect(body, length):
        connection = socket.create_connection(("127.0.0.1", service.port))
        head = "POST /v1/classify HTTP/1.1\r\nHost: x\r\nContent-Type: multipart/form-data; boundary=b\r\n"
        connection.sendall(f"{head}Content-Length: {length}\r\n\r\n".encode() + body)
        return connection

    dawdlers = [connect(b"--b", 1000) for _ in range(200)]
    assert classes(post(service, [1, 2])) == [1, 2]
    for connection in dawdlers:
        connection.close()

    part = b'--b\r\nContent-Disposition: form-data; name="f"; filename="f"\r\n\r\n%b\r\n'
    body = b"".join(part % picture(i, seed=i) for i in range(256)) + b"--b--"
    before = service.status().counters
    with connect(body, len(body)):
        wait_for(lambda: service.status().queue_depth)
    wait_for(lambda: not service.status().coordinators[0].requests_in_flight)
    after = service.status().counters
    assert after.exact == before.exact and after.evaluations < before.evaluations + 256
    assert classes(post(service, range(16))) == list(range(16)) and service.ready_pids() == service.pids
    assert "a fault in gcc-ray" not in service.log


@ON_ONE_TRANSPORT
def test_neither_a_worker_nor_a_starting_process_outranks_the_front_end(service):
    niceness = {process.cmdline()[0]: process.nice() for process in service.family() if process.cmdline()}
    front = [nice for name, nice in niceness.items() if re.search("Proxy|ServeReplica|ServeController", name)]
    assert front == [service.process.nice()] * 2
    assert {os.getpriority(os.PRIO_PROCESS, pid) for pid in service.pids} == {service.process.nice() + 2}


@ON_ONE_TRANSPORT
def test_a_lone_caller_of_large_photos_is_never_refused_in_any_lane(service):
    photo = Image.open(BytesIO(picture(9, (1400, 1000))))
    sizes = (48, 40), (500, 375), (1400, 1000), (4000, 3000), (5000, 3400)
    files = [saved(photo.resize(size), "JPEG", quality=99) for size in sizes]
    for file in [files[2]] * 40 + files:
        body = {"image": base64.b64encode(file).decode()}
        assert classes(service.http.post("/v1/classify?deadline_ms=60", json=body)) == [9]


@ON_ONE_TRANSPORT
def test_overload_gets_a_429_and_the_client_waits_it_out(service):
    with ThreadPoolExecutor(40) as threads, Client(service.url) as client:
        flood = [threads.submit(post, service, range(32), seed) for seed in range(24)]
        bulk = [threads.submit(client.classify, [picture(i)] * 32) for i in range(4)]
        responses = [future.result() for future in flood]
        assert [future.result()[31].top[0].index for future in bulk] == [0, 1, 2, 3]
    assert {response.status_code for response in responses} == {200, 429}
    assert all(r.headers["Retry-After"] if r.is_error else classes(r) == list(range(32)) for r in responses)


@ON_ONE_TRANSPORT
def test_a_full_queue_is_refused_and_counted(service):
    def counted():
        pattern = r'gcc_ray_requests_total\{.*status="429".*\} (\S+)'
        return sum(map(float, re.findall(pattern, service.http.get("/metrics").text)))

    def flood(seed):
        return [post(service, range(8), seed) for _ in range(6)]

    before = counted()
    with ThreadPoolExecutor(30) as threads:
        refusals = [r for responses in threads.map(flood, range(30)) for r in responses if r.is_error]
    assert all(r.json()["error"]["code"] == "overloaded" and r.headers["Retry-After"] for r in refusals)
    assert any("X-Queue-Full" in r.headers for r in refusals)
    assert classes(post(service, [1])) == [1]
    wait_for(lambda: counted() == before + len(refusals))


def test_sigterm_finishes_what_was_accepted_and_leaves_nothing(service):
    os.kill(service.pids[0], signal.SIGSTOP)
    with ThreadPoolExecutor() as threads:
        accepted = threads.submit(post, service, range(256))
        wait_for(lambda: service.status().queue_depth)
        stopping = threads.submit(service.stop)
        wait_for(lambda: post(service, [1]).status_code == 503)
        assert classes(accepted.result()) == [i % 64 for i in range(256)]
        assert stopping.result() == [] and service.process.returncode == 0
    assert "Traceback" not in service.log
