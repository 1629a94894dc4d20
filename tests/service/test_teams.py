"""One service for several tokens, with two cells and two models."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import httpx
import pytest
import tritonclient.grpc as grpc
import yaml
from prometheus_client.parser import text_string_to_metric_families
from tritonclient.utils import InferenceServerException

from benchmarks.servers import Server, free_port, wait_for
from gcc_ray import Client
from gcc_ray.errors import RateLimitedError
from tests import light
from tests.colours import picture
from tests.protocols.test_grpc import files

TOKENS = {
    "flood": {},
    "modest": {"weight": 2},
    "slow": {"rate": 0.1},
    "paced": {"rate": 8},
    "guest": {"models": ["b"]},
    "owner": {"models": "b", "role": "reload"},
    "stranger": {"models": ["gone"]},
}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("teams"), free_port()
    tokens = {name: {"token": name} | entry for name, entry in TOKENS.items()}
    (folder / "tokens.yaml").write_text(yaml.safe_dump({"tokens": tokens}))
    models = {
        "a-secret": {"model": "tests.light:slow_model", "workers": 2, "coordinators": 2, "max_queue": 8}
    }
    config = {"replicas": 2, "tokens": "tokens.yaml", "grpc_port": port, "default_model": "a-secret"}
    (folder / "models.yaml").write_text(
        yaml.safe_dump(config | {"models": models | {"b": {"model": light.FILE}}})
    )
    with Server(
        os.environ | light.ENVIRONMENT | {"GCC_RAY_TOKEN": "root"}, config=folder / "models.yaml"
    ) as made:
        made.grpc = f"127.0.0.1:{port}"
        yield made


def ask(service, token, path="/v1/classify", method="POST", **query):
    """On a new connection, so that requests reach both cells."""
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    content = picture(3) if "classify" in path or path.startswith("/models") else None
    return httpx.request(
        method, service.url + path, params=query, headers=headers, content=content, timeout=100
    )


def total(service, name, token="root", **labels):
    families = text_string_to_metric_families(ask(service, token, "/metrics", "GET").text)
    samples = [sample for family in families for sample in family.samples if sample.name == f"gcc_ray_{name}"]
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


def test_a_flood_on_60_connections_costs_another_token_no_answer(service):
    done, statuses = Event(), set()

    def flood():
        with httpx.Client(headers={"Authorization": "Bearer flood"}, timeout=100) as http:
            while not done.wait(0.2):
                reply = http.post(f"{service.url}/v1/classify?deadline_ms=3000", content=picture(1))
                statuses.add((reply.status_code, reply.headers.get("x-queue-full")))

    with ThreadPoolExecutor(60) as threads:
        floods = [threads.submit(flood) for _ in range(60)]
        try:
            # Until then, the two would be level in some cell.
            for cell in "01":
                wait_for(lambda cell=cell: total(service, "caller_work_seconds_total", coordinator=cell) > 5)
            replies = [ask(service, "modest", deadline_ms=6000) for _ in range(6)]
        finally:
            done.set()
    assert not any(each.result() for each in floods) and statuses == {(200, None), (429, None)}
    assert [reply.json()["predictions"][0]["exact"] for reply in replies] == [True] * 6
    assert total(service, "caller_images_total", caller="modest", outcome="exact") == 6
    assert total(service, "caller_deadlines_total", caller="modest", outcome="on_time") == 6
    assert total(service, "caller_work_seconds_total", caller="modest") == pytest.approx(3, rel=0.5)
    assert total(service, "caller_refused_total", cause="overloaded") > 0
    for name in "caller_refused_total", "caller_work_seconds_total", "caller_images_total":
        assert total(service, name, "modest") == total(service, name, caller="modest")


def test_a_rate_holds_across_cells_models_and_protocols_and_its_retry_after_is_true(service):
    assert ask(service, "slow", model="b").status_code == 200
    late = total(service, "deadlines_total", outcome="late")
    time.sleep(2.5)  # Until the other cell has heard.
    with pytest.raises(InferenceServerException, match="images a second"):
        grpc.InferenceServerClient(service.grpc).infer(
            "b", files(picture(1)), headers={"authorization": "Bearer slow"}
        )
    with Client(service.url, "slow", retries=0) as client, pytest.raises(RateLimitedError):
        client.classify([picture(1)])
    replies = [ask(service, "slow", deadline_ms=900) for _ in range(4)]
    assert {reply.json()["error"]["code"] for reply in replies} == {"rate_limited"}
    time.sleep(int(replies[-1].headers["retry-after"]))
    assert ask(service, "slow", model="b").status_code == 200
    assert total(service, "deadlines_total", outcome="late") == late
    assert total(service, "caller_refused_total", caller="slow", cause="rate_limited") == 6


def test_the_client_waits_out_a_rate_however_many_tries_that_takes(service):
    with Client(service.url, "paced", model="b", retries=1, images_per_request=8, concurrency=4) as client:
        assert [each.top[0].index for each in client.classify(map(picture, range(32)))] == list(range(32))


@pytest.mark.parametrize("token", ["guest", "owner", "stranger"])
def test_a_token_sees_nothing_outside_its_models(service, token):
    for name in "a-secret", "no-such":
        replies = [
            ask(service, token, model=name),
            ask(service, token, f"/models/{name}"),
            ask(service, token, f"/v2/models/{name}/infer"),
            ask(service, token, "/v1/status", "GET", model=name),
            *(ask(service, token, f"/{path}/{name}", "GET") for path in ("v1/models", "v2/models")),
            ask(service, token, "/v1/reload", model=name),
        ]
        assert [(reply.status_code, name in reply.text) for reply in replies] == [(403, False)] * 7
    shown = [
        ask(service, token, path, "GET")
        for path in ("/v1/status", "/metrics", "/v1/models", "/v2/models/stats")
    ]
    shown += [
        ask(service, token, "/v2/repository/index"),
        ask(service, token),
        ask(service, token, "/v1/reload"),
    ]
    shown += [ask(service, each, "/readyz", "GET", model="no-such") for each in (token, None)]
    assert not any("secret" in reply.text or reply.status_code >= 500 for reply in shown)
    assert [reply.status_code for reply in shown[5:]] == [403, 403, 404, 404]
    assert ask(service, token, model="b").status_code == (403 if token == "stranger" else 200)


def test_a_token_with_models_may_reload_those(service):
    assert [each["model"] for each in ask(service, "owner", "/v1/reload", model="b").json()["models"]] == [
        "b"
    ]
