"""Dropped calls, small reads and refusals, with real workers whose model takes half a second an image."""

import os
import re
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.servers import Server, wait_for
from gcc_ray import Client
from gcc_ray.tuning.drill.freezing import frozen
from tests.colours import picture
from tests.service.test_faults import classes, post

WORKERS = 2


@pytest.fixture(scope="module")
def service():
    with Server(model="tests.colours:slow_model", workers=WORKERS, timeout_s=200) as server:
        server.pids = server.whole(WORKERS)
        yield server


def metric(service, name):
    return sum(
        map(float, re.findall(rf"^gcc_ray_{name} (\S+)", service.http.get("/metrics").text, re.MULTILINE))
    )


def test_the_ladder_is_measured_with_no_flag(service):
    status = service.status()
    times = [read.expected_ms for read in status.reads]
    assert len(times) == 5 and times == sorted(times, reverse=True)
    assert all(worker.interruptible for worker in status.workers)


def test_the_calls_of_a_caller_who_left_are_dropped_with_no_restart(service):
    part = b'--b\r\nContent-Disposition: form-data; name="f"; filename="f"\r\n\r\n%b\r\n'
    body = b"".join(part % picture(i) for i in range(16)) + b"--b--"
    head = "POST /v1/classify HTTP/1.1\r\nHost: x\r\nContent-Type: multipart/form-data; boundary=b\r\n"
    before = service.status().counters
    with socket.create_connection(("127.0.0.1", service.port)) as connection:
        connection.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
        wait_for(lambda: service.status().counters.evaluations > before.evaluations)
    wait_for(lambda: service.status().counters.dropped >= before.dropped + WORKERS)
    assert classes(post(service, [1, 2])) == [1, 2] and service.ready_pids() == service.pids
    assert metric(service, r"dropped_total\{.*\}") >= WORKERS


def test_a_burst_under_a_deadline_gets_small_reads_and_one_without_stays_exact(service):
    response = post(service, range(12), params={"deadline_ms": 1800})
    recovered = [p for p in response.json()["predictions"] if not p["exact"]]
    assert classes(response) == list(range(12))
    assert recovered and all(re.fullmatch(r"\d+x\d+", p["recovered_by"]) for p in recovered)
    assert metric(service, r'answers_total\{.*read="\d+x\d+"\}') >= len(recovered)
    for options in {}, {"deadline_ms": 600, "exact": True}:
        assert all(p["exact"] for p in post(service, range(6), params=options).json()["predictions"])

    wait_for(lambda: (counters := service.status().counters).late and counters.on_time + counters.late == 2)
    assert service.status().on_time_share == metric(service, "on_time_share") < 1


def test_beyond_the_smallest_read_it_refuses(service):
    def call(seed):
        return post(service, range(8), seed, params={"deadline_ms": 1500})

    with ThreadPoolExecutor(12) as threads:
        responses = list(threads.map(call, range(0, 96, 8)))
    assert {response.status_code for response in responses} == {200, 429}
    assert all(
        "miss its deadline" in r.text if r.is_error else classes(r) == list(range(8)) for r in responses
    )
    assert service.status().counters.refused == sum(response.is_error for response in responses)


def test_a_frozen_workers_image_is_read_again_exactly_if_there_is_time(service):
    with Client(service.url) as client, frozen(service.pids[0], 30):
        predictions = client.classify([picture(3), picture(4)], deadline_ms=20_000)
    assert [(p.top[0].index, p.exact) for p in predictions] == [(3, True), (4, True)]


def test_a_frozen_worker_whose_call_was_dropped_does_not_pass_for_alive(service):
    os.kill(service.pids[0], signal.SIGSTOP)
    assert classes(post(service, [5, 6])) == [5, 6]
    wait_for(lambda: service.status().workers[0].state == "stalled")
    os.kill(service.pids[0], signal.SIGCONT)
    assert service.whole(WORKERS) == service.pids


def test_a_twin_answers_for_a_frozen_worker_is_marked_so_and_costs_nothing_when_it_breaks(tmp_path):
    settings = {
        "model": "tests.colours:slow_model",
        "twin": "tests.colours:twin",
        "layout": "strips",
        "workers": 2,
    }
    with (
        Server(os.environ | {"TEST_FAULTS": str(tmp_path)}, **settings) as server,
        Client(server.url) as client,
    ):
        images = [picture(1), picture(2)]
        with frozen(server.whole(2)[0], 10):
            answers = client.classify(images, deadline_ms=850)
        assert [p.top[0].index for p in answers] == [1, 2]
        assert any(not p.exact and p.recovered_by.startswith("twin") for p in answers)

        (tmp_path / "twin").write_text("raise")
        wait_for(lambda: client.classify(images, deadline_ms=400) and "the twin is out of use" in server.log)
        status = client.status()
        assert all("fell off the bus" in read.cause for read in status.reads if read.name.startswith("twin"))
        assert all(p.exact for p in client.classify(images)) and not any(w.restarts for w in status.workers)
