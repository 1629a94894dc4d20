import asyncio
import base64
import gzip
import json
import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO
from ipaddress import ip_address
from unittest.mock import Mock

import httpx
import psutil
import pytest
import schemathesis
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from benchmarks.servers import ROOT, wait_for
from gcc_ray import Client
from gcc_ray.config.settings import Settings
from gcc_ray.config.tokens import tokens_of
from gcc_ray.errors import UnavailableError
from gcc_ray.protocols.http.api import create_api
from gcc_ray.service.exposure import exposure
from gcc_ray.wire import Classification
from tests.colours import picture

FILES = [("any", (f"{i}.png", picture(i))) for i in range(41)]
B64 = base64.b64encode(picture(7)).decode()


def classes(response):
    assert response.status_code == 200, response.text
    return [
        p["top"][0]["index"] if "top" in p else p["error"]["code"] for p in response.json()["predictions"]
    ]


def samples(server):
    families = text_string_to_metric_families(server.http.get("/metrics").text)
    return [sample for family in families for sample in family.samples]


def test_multipart_keeps_the_order_and_gives_a_bad_file_its_own_error(server):
    files = [FILES[3], ("other", ("ноты 狐.txt", b"notes")), FILES[1], ("x", ("cut.png", picture(2)[:-60]))]
    response = server.http.post("/v1/classify?top_k=999&exact=true", files=files)
    first, bad = response.json()["predictions"][:2]
    assert classes(response) == [3, "not_an_image", 1, "damaged_image"]
    assert (set(first), set(bad), bad["name"]) == ({"name", "exact", "top"}, {"name", "error"}, "ноты 狐.txt")
    assert first["exact"] is True and first["top"][0]["label"] == "colour 3"
    assert sum(score["score"] for score in first["top"]) == pytest.approx(1)


@pytest.mark.parametrize(
    "content_type", ["image/jpeg", "application/json", "multipart/form-data", "text/plain"]
)
def test_a_raw_body_is_read_whatever_its_content_type(server, content_type):
    response = server.http.post("/v1/classify", content=picture(9), headers={"Content-Type": content_type})
    assert classes(response) == [9] and len(response.json()["predictions"][0]["top"]) == 5


def test_small_jpegs_keep_their_order_and_each_copy_of_a_file_is_answered_and_counted(server):
    def jpeg(index):
        Image.open(BytesIO(picture(index))).save(file := BytesIO(), "JPEG")
        return file.getvalue()

    indices, before = [*range(20), 3, 3, 7], server.status().counters
    files = [("any", (f"{at}.jpg", jpeg(index))) for at, index in enumerate(indices)]
    response = server.http.post("/v1/classify?exact=true", files=[*files, ("cut", jpeg(1)[:-30])])
    assert classes(response) == [*indices, "damaged_image"]
    assert response.text == Classification(**response.json()).model_dump_json(exclude_unset=True)
    assert server.status().counters.exact == before.exact + len(indices)


def test_only_an_answer_that_missed_its_deadline_says_that_it_is_late(server):
    def marks(**options):
        tensor = {"name": "image", "datatype": "BYTES", "shape": [1], "data": [B64]}
        infer = server.http.post(
            "/v2/models/tests.colours:model/infer", json={"inputs": [tensor], "parameters": options}
        )
        classify = server.http.post("/v1/classify", content=picture(7), params=options)
        with Client(server.url, server.token) as client:
            [prediction] = client.classify(picture(7), **options)
        assert classes(classify) == [7] and infer.status_code == 200
        return classify.json().get("late"), infer.json().get("parameters"), prediction.late

    assert marks(deadline_ms=0.01) == (True, {"late": True}, True)
    assert marks() == marks(deadline_ms=0) == marks(deadline_ms=60_000) == (None, None, False)


def test_a_body_for_another_process_keeps_its_order_and_its_errors(server):
    padded = [base64.b64encode(picture(index) + bytes(2**20)).decode() for index in (9, 4)]
    assert classes(server.http.post("/v1/classify", json={"images": [*padded, "?"]})) == [
        9,
        4,
        "not_an_image",
    ]


def test_json_and_compressed_bodies(server):
    body = json.dumps(
        {"images": [B64, f"data:image/png;base64,{B64}", str(ROOT / "README.md"), server.url, 5]}
    )
    response = server.http.post(
        "/v1/classify", content=gzip.compress(body.encode()), headers={"Content-Encoding": "gzip"}
    )
    assert classes(response) == [7, 7, "not_an_image", "not_an_image", "not_an_image"]


@pytest.mark.parametrize(
    "request_, expected",
    [
        ({"content": B64}, [7]),
        ({"content": base64.encodebytes(picture(7)), "headers": {"Content-Type": "application/json"}}, [7]),
        ({"content": f"data:image/png;base64,{B64}"}, [7]),
        ({"json": {"image": B64}}, [7]),
        (
            {"files": [FILES[1], ("b", (None, B64)), ("c", (None, "")), ("d", (None, "hi"))]},
            [1, 7, *["not_an_image"] * 2],
        ),
    ],
)
def test_base64_is_taken_anywhere_and_no_part_is_passed_over(server, request_, expected):
    assert classes(server.http.post("/v1/classify", **request_)) == expected


def test_only_the_named_origins_may_call_and_their_preflights_need_no_token(server):
    def preflight(origin):
        asks = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "authorization"}
        return httpx.options(f"{server.url}/v1/classify", headers={"Origin": origin, **asks})

    allowed, origin = "access-control-allow-origin", "http://localhost:3000"
    assert preflight(origin).headers[allowed] == origin and allowed not in preflight("http://other").headers
    refused = httpx.post(f"{server.url}/v1/classify", headers={"Origin": origin})
    assert (refused.status_code, refused.headers[allowed]) == (401, origin)


def test_a_trailing_slash_is_redirected_within_a_proxys_prefix(server):
    def location(**headers):
        return server.http.post("/v1/classify/?top_k=1", headers=headers).headers["location"]

    assert location() == location(**{"X-Forwarded-Prefix": "//elsewhere"}) == "../classify?top_k=1"
    assert location(**{"X-Forwarded-Prefix": "/vision"}) == "/vision/v1/classify?top_k=1"


def huge_image():
    file = BytesIO()
    Image.new("1", (5000, 5000)).save(file, "PNG")
    return file.getvalue()


@pytest.mark.parametrize(
    "request_, status, cause",
    [
        ({"content": b""}, 400, "empty"),
        ({"content": b"notes"}, 415, "not a readable"),
        ({"content": picture(1)[:-60]}, 422, "truncated"),
        ({"content": b'{"images": ['}, 400, "not valid JSON"),
        ({"json": {"photo": B64}}, 422, '"images"'),
        ({"json": json.dumps({"images": [B64]})}, 422, "encoded twice"),
        ({"json": {"images": [str(B64.encode())]}}, 415, ".decode()"),
        ({"data": {"image": B64}}, 400, "URL-encoded form"),
        ({"files": {"image": (None, "cat.jpg")}}, 415, "put @ before it"),
        (
            {
                "content": b"\xff\xd8\xff\xe0",
                "headers": {"Content-Type": "application/x-www-form-urlencoded"},
            },
            400,
            "--data-binary",
        ),
        ({"json": {"images": []}}, 400, "no image"),
        (
            {"content": b"--b\r\n", "headers": {"Content-Type": "multipart/form-data; boundary=b"}},
            400,
            "cut short",
        ),
        ({"files": FILES[:1], "data": {"top_k": "1"}}, 422, "belongs in the query"),
        ({"files": FILES[:1], "params": {"top_k": 0}}, 422, "top_k"),
        ({"files": FILES[:1], "params": {"deadline_ms": "nan"}}, 422, "deadline_ms"),
        ({"files": FILES[:1], "params": {"deadline": 5}}, 422, "no such parameter"),
        ({"files": FILES}, 413, "40 images"),
        ({"content": bytes(5 * 2**20)}, 413, "4 MiB"),
        ({"content": iter([bytes(2**20)] * 5)}, 413, "4 MiB"),
        ({"content": gzip.compress(bytes(2**27), 1), "headers": {"Content-Encoding": "gzip"}}, 413, "4 MiB"),
        ({"content": huge_image()}, 413, "20 megapixels"),
        ({"files": FILES[:1], "headers": {"Authorization": "Bearer wrong"}}, 401, "token"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_callers_mistake_gets_a_4xx_that_names_it(server, request_, status, cause):
    response = server.http.post("/v1/classify", **request_)
    assert response.status_code == status
    assert set(response.json()) == {"error"} and set(response.json()["error"]) == {"code", "message"}
    assert cause in response.json()["error"]["message"]


def test_a_declared_length_is_refused_before_the_body_comes(server):
    with socket.create_connection(("127.0.0.1", server.port), timeout=10) as connection:
        head = f"POST /v1/classify HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {server.token}\r\n"
        connection.sendall(f"{head}Content-Length: {2**40}\r\n\r\n".encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


@pytest.mark.parametrize("first", [0, 20])
def test_a_body_that_comes_in_parts_is_read_whole(server, first):
    body = picture(11)
    with socket.create_connection(("127.0.0.1", server.port), timeout=10) as connection:
        head = f"POST /v1/classify HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {server.token}\r\n"
        head += f"Connection: close\r\nContent-Length: {len(body)}\r\n\r\n"
        connection.sendall(head.encode() + body[:first])
        time.sleep(0.1)
        connection.sendall(body[first:])
        assert b'"top":[{"index":11,' in connection.makefile("rb").read()


def test_only_the_probes_and_the_pages_are_open_and_the_token_is_never_shown(server):
    for path in "/livez", "/readyz", "/v2/health/live", "/v2/health/ready":
        assert httpx.get(server.url + path).status_code == httpx.head(server.url + path).status_code == 200
    assert all(
        "colours" not in httpx.get(server.url + path).raise_for_status().text for path in ("/", "/docs")
    )
    for path in "/v1/status", "/metrics", "/openapi.json", "/v2", "/v2/models/x/ready", "/nothing":
        assert httpx.get(server.url + path).status_code == 401
    assert server.token not in server.http.get("/v1/status").text + server.log


@pytest.mark.parametrize("kind, status", [(UnavailableError, 503), (OSError, 500)])
@pytest.mark.parametrize("path", ["/readyz", "/v2/health/ready", "/livez", "/v2/health/live"])
def test_an_open_route_tells_the_cause_only_to_a_caller_with_the_token(path, kind, status):
    gateway = Mock(settings=Settings(token="right"), cell=Mock(process=Mock(turning_away=False)))
    gateway.card.side_effect = gateway.cell.peers.silent_neighbours.side_effect = kind("no /srv/private.pt")

    async def ask():
        async with httpx.AsyncClient(
            transport=httpx.ASGITransport(create_api(gateway, tokens=tokens_of(gateway.settings)))
        ) as client:
            tokens = {}, {"Authorization": "Bearer wrong"}, {"Authorization": "Bearer right"}
            return [await client.get(f"http://service{path}", headers=token) for token in tokens]

    told = [(response.status_code, "private" in response.text) for response in asyncio.run(ask())]
    assert told == [(status, False), (status, False), (status, True)]


def test_only_an_outside_address_without_a_token_is_refused():
    assert exposure(Settings(), ["127.0.0.1", "::1", "localhost"]) is None
    for host in "0.0.0.0", "::", "10.0.0.7", "gpu-box":
        assert f"reach {host} can" in exposure(Settings(), ["127.0.0.1", host])
        assert exposure(Settings(token="any"), [host]) is None


def test_unknown_routes_have_the_error_shape_and_the_request_id_is_echoed(server):
    response = server.http.get("/nothing", headers={"X-Request-ID": "abc"})
    assert (response.json()["error"]["code"], response.headers["X-Request-ID"]) == ("not_found", "abc")
    assert server.http.get("/v1/classify").status_code == 405


def test_the_log_is_json_lines_that_keep_a_name_as_text(server):
    files = [FILES[0], ("x", ("evil\u2028\x85name.png", picture("raise")))]
    assert classes(server.http.post("/v1/classify", files=files, headers={"X-Request-ID": "r-1"})) == [
        0,
        "input_failed",
    ]
    wait_for(lambda: "r-1" in server.log)
    events = [json.loads(line) for line in server.log.splitlines() if "ready at" not in line]
    assert any(event.get("request_id") == "r-1" and "too red" in event["message"] for event in events)


def test_concurrent_callers_get_their_own_answers_and_the_metrics_add_up(server):
    def total(name, **labels):
        return sum(s.value for s in samples(server) if s.name == name and labels.items() <= s.labels.items())

    def call(i):
        return classes(server.http.post("/v1/classify?exact=true", files=FILES[i : i + 3]))

    requests, images = (
        total("gcc_ray_requests_total", status="200"),
        total("gcc_ray_images_total", outcome="exact"),
    )
    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(call, range(30))) == [[i, i + 1, i + 2] for i in range(30)]
    assert total("gcc_ray_images_total", outcome="exact") == images + 90
    wait_for(lambda: total("gcc_ray_requests_total", status="200") == requests + 30)
    status = server.status()
    assert [worker.id for worker in status.workers] == [0, 1]
    assert all(coordinator.counters.exact for coordinator in status.coordinators)


def test_every_metric_in_the_dashboard_and_the_alerts_exists(server):
    folder = ROOT / "deployments" / "monitoring"
    queries = [
        t["expr"]
        for panel in json.loads((folder / "dashboard.json").read_text())["panels"]
        for t in panel["targets"]
    ]
    queries += [
        rule["expr"] for rule in yaml.safe_load((folder / "alerts.yaml").read_text())["groups"][0]["rules"]
    ]
    named = set(re.findall(r"gcc_ray_\w+", " ".join(queries)))
    described = re.findall(
        r"^# TYPE (\w+)", server.http.get("/metrics").text, re.MULTILINE
    )  # Some have no sample yet.
    assert len(named) > 10 and named <= {*described, *(sample.name for sample in samples(server))}


def test_the_api_keeps_to_its_description(server):
    description = server.http.get("/openapi.json").json()
    upload = description["paths"]["/v1/classify"]["post"]["requestBody"]["content"]["multipart/form-data"]
    assert upload["schema"]["properties"]["images"]["items"]["format"] == "binary"
    del description["paths"]["/v1/reload"]  # A forced one would replace the workers that other tests share.
    schema = schemathesis.openapi.from_dict(description)
    conformance = [not_a_server_error, checks.status_code_conformance, checks.response_schema_conformance]

    @settings(max_examples=100)
    @given(
        st.one_of([schema["/v1/classify"]["POST"].as_strategy(mode) for mode in schemathesis.GenerationMode])
        | schema.as_strategy()
    )
    def check(case):
        case.call_and_validate(
            server.url, headers={"Authorization": f"Bearer {server.token}"}, checks=conformance
        )

    check()


def test_the_embedded_ray_keeps_to_loopback_and_out_of_the_users_home(server):
    assert set(server.connections.read_text().split()) - {"::1", "localhost"} == {"127.0.0.1"}
    pids = {process.pid for process in server.family()}
    sockets = [c for c in psutil.net_connections() if c.pid in pids and c.status == psutil.CONN_LISTEN]
    assert sockets and all(ip_address(c.laddr.ip.removeprefix("::ffff:")).is_loopback for c in sockets)
    assert not list(server.home.glob("*ray*"))


@pytest.mark.parametrize("chunked", [False, True])
def test_an_offer_of_http_2_is_declined_and_the_request_answered(server, chunked):
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}
    for index in 3, 4:
        file = picture(index, (400, 300))
        response = server.http.post("/v1/classify", content=iter([file]) if chunked else file, headers=offer)
        assert classes(response) == [index]
    assert server.http.get("/readyz", headers=offer).is_success
