"""What one token can learn of another's requests."""

import os
import signal

import pytest

from gcc_ray import Client


@pytest.fixture(scope="module")
def private_request(server):
    headers = {"Authorization": "Bearer h1dden", "X-Request-ID": "order-4711"}
    response = server.http.post("/v1/classify", files={"f": ("salaries.pdf", b"%PDF")}, headers=headers)
    assert "salaries.pdf" in response.text


@pytest.mark.parametrize(
    "token, shown", [("s3cret", False), ("h1dden", True), ("l00k", True), ("open-sesame", True)]
)
def test_a_request_is_shown_only_to_its_own_token_and_to_the_operators(server, private_request, token, shown):
    headers = {"Authorization": f"Bearer {token}"}
    paths = "/v1/status", "/metrics", "/v2/models/stats"
    status, metrics, statistics = (server.http.get(path, headers=headers) for path in paths)
    assert [word in status.text for word in ("order-4711", "salaries.pdf", "payroll")] == [shown] * 3
    assert ("payroll" in metrics.text) == shown and "payroll" not in statistics.text
    assert status.json()["last_minute"]["failed"] >= 1


def test_only_the_operators_learn_what_a_worker_was_replaced_for(server):
    victim = server.whole(2)[0]
    os.kill(victim, signal.SIGKILL)
    server.whole(2, without=victim)
    with Client(server.url, "l00k") as operator, Client(server.url, "s3cret") as caller:
        assert "died" in operator.status().workers[0].cause
        assert [worker.cause for worker in caller.status().workers] == [None, None]
