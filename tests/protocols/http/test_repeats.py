"""A parameter that takes one value is refused if it comes twice, wherever that is."""

import base64
import json

import pytest

from tests.colours import picture

MODEL, IMAGE = "tests.colours:model", base64.b64encode(picture(7)).decode()
TENSOR = {"name": "image", "datatype": "BYTES", "shape": [1], "data": [IMAGE]}
BODIES = {
    "/v1/classify": {"image": IMAGE},
    "/v1/embed": {"image": IMAGE},
    "/v1/embeddings": {"input": f"data:image/png;base64,{IMAGE}"},
    f"/models/{MODEL}": {"inputs": IMAGE},
    f"/v2/models/{MODEL}/infer": {"inputs": [TENSOR]},
}


def refused(response, told="more than once"):
    return response.status_code in (400, 422) and told in response.text


@pytest.mark.parametrize("path", BODIES)
@pytest.mark.parametrize(
    "query", [f"model=absent&model={MODEL}", "exact=true&exact=true", "deadline_ms=1&deadline%5Fms=9000"]
)
def test_in_the_query_of_a_models_route(server, path, query):
    assert refused(server.http.post(f"{path}?{query}", json=BODIES[path]))


@pytest.mark.parametrize(
    "route", ["GET /v1/status", "GET /readyz", "GET /v2/health/ready", "POST /v1/reload"]
)
def test_in_the_query_of_any_other_route(server, route):
    method, path = route.split()
    query = "force=true&force=false" if method == "POST" else f"model=absent&model={MODEL}"
    assert refused(server.http.request(method, f"{path}?{query}"))


@pytest.mark.parametrize("path", BODIES)
def test_in_json(server, path):
    field = json.dumps(BODIES[path])[1:-1]
    assert refused(server.http.post(path, content=f"{{{field}, {field}}}"))


def test_in_a_form_and_deep_in_json(server):
    assert refused(server.http.post("/v1/classify", data={"model": [MODEL] * 2}, files={"a": picture(1)}))
    body = f'{{"inputs": "{IMAGE}", "parameters": {{"top_k": 1, "top_k": 2}}}}'
    assert refused(server.http.post(f"/models/{MODEL}", content=body))


@pytest.mark.parametrize("path", list(BODIES)[3:])
def test_the_query_may_not_contradict_the_body_or_the_path(server, path):
    body = BODIES[path] | {"parameters": {"deadline_ms": 9000}}
    assert server.http.post(f"{path}?deadline_ms=9000&model={MODEL}", json=body).status_code == 200
    assert refused(server.http.post(f"{path}?deadline_ms=1", json=body), "in the query and 9000")
    assert refused(server.http.post(f"{path}?model=absent", json=body), "two models")
