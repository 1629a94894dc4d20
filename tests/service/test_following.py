"""Following one request: its timings, its log line, its trace, and its caller's name."""

import asyncio
import base64
import json
import os
import re
import signal
import subprocess
import sys
from secrets import token_hex

import httpx
import numpy as np
import pytest
import tritonclient.grpc as triton
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.servers import wait_for
from gcc_ray.cell import request_log
from gcc_ray.cell.timeline import Ended, Timeline
from gcc_ray.cluster.calls import CallRecord, seconds_in_calls
from gcc_ray.protocols.tracing import Tracer
from gcc_ray.wire import Problem
from tests.colours import picture
from tests.otlp import attributes

IMAGE = base64.b64encode(picture(1)).decode()
MODEL = "tests.colours:model"


def timings(response):
    return {
        stage: float(ms) for stage, ms in re.findall(r"(\w+);dur=([\d.]+)", response.headers["Server-Timing"])
    }


def logged(server, request_id):
    return wait_for(
        lambda: next((json.loads(line) for line in server.log.splitlines() if request_id in line), None)
    )


@pytest.mark.parametrize(
    "path, body, status",
    [
        ("/v1/classify", {"image": IMAGE}, 200),
        (f"/models/{MODEL}", {"inputs": IMAGE}, 200),
        (
            f"/v2/models/{MODEL}/infer",
            {"inputs": [{"name": "image", "datatype": "BYTES", "shape": [1], "data": [IMAGE]}]},
            200,
        ),
        ("/v1/embed", {"image": IMAGE}, 400),
        ("/v1/embeddings", {"input": "a cat"}, 400),
    ],
)
def test_every_model_route_says_where_the_time_went_and_which_version_it_has(server, path, body, status):
    response, version = server.http.post(path, json=body), server.status().model_version
    total = (stages := timings(response)).pop("total")
    assert response.status_code == status and list(stages) == ["receive", "decode", "queue", "model"]
    assert sum(stages.values()) <= total + 0.3 and (stages["model"] > 20) == (status == 200)
    assert response.headers["X-Model-Version"] == version and (version in response.text) == (status == 200)


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 9))))
def test_the_models_time_counts_overlapping_calls_once(spans):
    calls = [CallRecord(0, "", "", began, began, began + length, "") for began, length in spans]
    assert seconds_in_calls(calls) == len(
        {at for began, length in spans for at in range(began, began + length)}
    )


def test_a_late_request_is_explained_in_the_log_and_in_the_status(server):
    headers = {"X-Request-ID": (name := token_hex(8)), "Authorization": "Bearer s3cret"}
    assert server.http.post(
        "/v1/classify?deadline_ms=5&exact=true", content=picture(1), headers=headers
    ).json()["late"]
    line, [recent] = logged(server, name), [each for each in server.status().recent if each.id == name]
    assert line["event"] == "late" and re.search(
        r"to search;.* model \d+ ms.*worker \d: original, exact", line["message"]
    )
    assert line["request"] == recent.model_dump(exclude={"age_s", "id"}, exclude_none=True) and recent.late
    metrics = server.http.get("/metrics").text
    assert 'caller_requests_total{caller="search"' in metrics and "s3cret" not in metrics + server.log


def test_a_second_try_shows_as_a_second_child_of_the_callers_trace(server, spans):
    """Each of the two workers has a coordinator of its own, so the second try is on the process that replaces it."""
    trace, parent, pids = token_hex(16), token_hex(8), server.whole(2)

    async def ask():
        async with httpx.AsyncClient(headers=server.http.headers, timeout=60) as http:
            for pid in pids:
                os.kill(pid, signal.SIGSTOP)
            headers = {"traceparent": f"00-{trace}-{parent}-01"}
            asking = asyncio.create_task(
                http.post(f"{server.url}/v1/classify", content=picture(2), headers=headers)
            )
            while not any(
                c.requests_in_flight for c in (await asyncio.to_thread(server.status)).coordinators
            ):
                await asyncio.sleep(0.05)
            for pid in pids:
                os.kill(pid, signal.SIGKILL)
            return await asking

    assert asyncio.run(ask()).is_success
    *children, request = wait_for(lambda: spans.of(trace))
    assert request.parent_span_id.hex() == parent and {span.parent_span_id for span in children} == {
        request.span_id
    }
    calls = [attributes(span) for span in children if span.name == "worker call"]
    first, *later = (call["gcc_ray.result"] for call in calls)
    assert first == "lost" and "answered" in later  # A new worker's slow call may have a hedge too.
    assert all(
        request.start_time_unix_nano
        <= s.start_time_unix_nano
        <= s.end_time_unix_nano
        <= request.end_time_unix_nano
        for s in children
    )
    assert attributes(request)["gcc_ray.model_version"] == server.status().model_version
    server.whole(2)
    wait_for(lambda: server.status().ready)  # A cell without workers hears of them by a heartbeat.


def test_spans_follow_the_conventions_of_http_and_of_grpc(server, spans):
    def traced(send):
        trace = token_hex(16)
        send({"traceparent": f"00-{trace}-{token_hex(8)}-01", "authorization": f"Bearer {server.token}"})
        span = wait_for(lambda: spans.of(trace))[-1]
        usual = {name: value for name, value in attributes(span).items() if not name.startswith("gcc_ray.")}
        return span.name, usual, span.status.code

    assert traced(lambda headers: server.http.post(f"/models/{MODEL}", content=b"junk", headers=headers)) == (
        "POST /models/{name}",
        {
            "http.request.method": "POST",
            "http.route": "/models/{name}",
            "http.response.status_code": 400,
            "url.path": f"/models/{MODEL}",
            "url.scheme": "http",
        },
        0,
    )
    image = triton.InferInput("image", [1], "BYTES").set_data_from_numpy(np.array([picture(1)], object))
    method = "inference.GRPCInferenceService/ModelInfer"
    with triton.InferenceServerClient(server.grpc) as client:
        assert traced(lambda headers: client.infer(MODEL, [image], headers=headers)) == (
            method,
            {"rpc.system.name": "grpc", "rpc.method": method, "rpc.status_code": "OK"},
            0,
        )


@pytest.mark.parametrize("status, failed", [(429, False), (503, True)])
def test_only_the_services_own_failure_marks_a_span(spans, monkeypatch, status, failed):
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", spans.url)
    tracer, trace, problem = Tracer(), token_hex(16), Problem(code="any", message="")
    headers = {b"traceparent": f"00-{trace}-{token_hex(8)}-01"}
    headers |= {b":method": "POST", b":route": "/v1/classify", b":path": "/v1/classify"}
    tracer.record(Ended(Timeline(0), 1, "id", "classify", status, None, problem), headers.get, {})
    tracer.close()
    [span] = spans.of(trace)
    assert (span.status.code == span.status.STATUS_CODE_ERROR) == ("error.type" in attributes(span)) == failed


def test_a_propagator_that_is_not_installed_is_left_out():
    program = (
        "import gcc_ray.service, fastapi, opentelemetry.propagate as p; print(*p.get_global_textmap().fields)"
    )
    environment = os.environ | {"OTEL_PROPAGATORS": "absent, baggage,"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.stdout == "baggage\n" and "names absent, which is not installed" in done.stderr


def test_a_flood_is_logged_at_a_limited_rate_and_the_rest_is_counted(monkeypatch):
    monkeypatch.setattr(request_log, "SUMMARY_AFTER", 0)
    log = request_log.RequestLog((events := []).append)

    async def flood():
        for at in range(1000):
            log.note(Ended(Timeline(0, late=True), at / 100, str(at), "classify", 200, None, None))
        log.note(Ended(Timeline(0), 10, "gone", "classify", 499, None, None))
        await asyncio.sleep(0.01)

    asyncio.run(flood())
    *late, abandoned, summary = events
    assert len(late) == 29 and abandoned.request_id == "gone"
    assert summary.message == "971 more requests were left out of the log: 971 late" and log.left_out == 971


@pytest.mark.parametrize(
    "token, statuses",
    [("l00k", [200, 200, 403, 403, 403]), ("s3cret", [200, 200, 200, 200, 403]), ("no", [401] * 5)],
)
def test_a_tokens_role_limits_its_routes(server, token, statuses):
    routes = "GET /v1/status", "GET /metrics", "GET /v1/models", "POST /v1/classify", "POST /v1/reload"
    headers = {"Authorization": f"Bearer {token}"}
    told = [
        server.http.request(*route.split(), content=picture(1), headers=headers).status_code
        for route in routes
    ]
    assert told == statuses
