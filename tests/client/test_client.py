import asyncio
import os
import subprocess
import sys
import venv
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from threading import Event, Thread

import httpx
import imagecodecs
import numpy as np
import pytest
from PIL import Image

from benchmarks.servers import ROOT, free_port, wait_for
from gcc_ray import AsyncClient, Client, errors
from gcc_ray.client.files import chunks
from tests.colours import picture


def classes(predictions):
    return [p.error.code if p.error else p.top[0].index for p in predictions]


def test_every_kind_of_image(server, tmp_path):
    (tmp_path / "狐.png").write_bytes(picture(1))
    image = Image.open(BytesIO(picture(2)))
    array = np.asarray(image)
    good = [
        tmp_path / "狐.png",
        str(tmp_path / "狐.png"),
        picture(3),
        image,
        image.convert("CMYK"),
        array,
        array / 255,
        array.astype(np.uint16) * 257,
    ]
    bad = [tmp_path / "gone.png", b"notes", array * 2.0, None]
    with Client(server.url, server.token) as client:
        predictions = client.classify([*good, *bad, array.transpose(2, 0, 1)], top_k=2)
        assert classes(client.classify(array)) == [2]
        assert classes(client.classify([b"a", b"b"])) == ["not_an_image"] * 2
        assert client.classify([]) == []
    assert classes(predictions) == [1, 1, 3, 2, 2, 2, 2, 2, "unreadable_file", *["not_an_image"] * 3, 2]
    assert (predictions[0].name, len(predictions[0].top)) == ("狐.png", 2)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_an_array_of_16_bits_is_sent_with_all_of_them(channels):
    array = np.random.default_rng(0).integers(0, 4096, (5, 7, channels), np.uint16)
    [[file]] = chunks(array, 1)
    np.testing.assert_array_equal(np.atleast_3d(imagecodecs.png_decode(file.content)), array)


def test_long_lists_are_split_to_fit_the_service_and_keep_their_order(server):
    async def classify():
        async with AsyncClient(server.url, server.token, images_per_request=64) as client:
            return await client.classify(picture(i) for i in range(70)), await client.status()

    predictions, status = asyncio.run(classify())
    assert classes(predictions) == [i % 64 for i in range(70)] and status.ready


def test_files_pairs_and_links(server, tmp_path):
    (path := tmp_path / "cat.png").write_bytes(picture(1))
    with Client(server.url, server.token) as client, path.open("rb") as file, path.open() as text:

        def told(images):
            return [
                (p.name, p.error.message[:21] if p.error else p.top[0].index) for p in client.classify(images)
            ]

        assert told(file) == [("cat.png", 1)] and told(BytesIO(picture(2))) == [("image-0", 2)]
        assert told(("sku-7", picture(3))) == [("sku-7", 3)] and told((8, path)) == [("8", 1)]
        assert told([("a", str(path)), ("b", BytesIO(picture(4)))]) == [("a", 1), ("b", 4)]
        assert told((str(path), picture(5))) == [("cat.png", 1), ("image-1", 5)]
        assert [error for _, error in told([file, text, "https://example.invalid/cat.jpg"])] == [
            "the file is empty, or",
            "the file is open as t",
            "links are not fetched",
        ]


def test_a_lone_pair_is_one_image_unless_its_first_is_plainly_another(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "photos").mkdir()
    for path, content in {"a.png": b"a", "b.png": b"b", "photos/a.png": b"other"}.items():
        (tmp_path / path).write_bytes(content)

    def read(*pair):
        return [(file.name, file.content) for chunk in chunks(pair, 32) for file in chunk]

    for name in "sku-7", "photos", "https://example.invalid/7", "x" * 300:
        assert read(name, "b.png") == read(name, tmp_path / "b.png") == [(name, b"b")]
    assert read("a.png", "a.png") == read("a.png", b"a") == [("a.png", b"a")]
    assert read("a.png", "photos/a.png") == [("a.png", b"other")]
    assert read("a.png", "b.png") == [("a.png", b"a"), ("b.png", b"b")]


def test_results_carry_the_id_and_the_timings_and_still_compare_equal(server):
    with Client(server.url, headers={"Authorization": f"Bearer {server.token}"}) as client:
        [named], [other] = client.classify(picture(1), request_id="order-7"), client.classify(picture(1))
        with pytest.raises(errors.ParameterError) as refused:
            client.classify(picture(1), top_k=0, request_id="order-8")
    assert (named.request_id, len(other.request_id), refused.value.request_id) == ("order-7", 32, "order-8")
    assert named.timings["total"] >= named.timings["model"] > 20 and named == other


def test_a_transport_of_the_callers_own_may_block(server):
    with httpx.HTTPTransport() as transport, Client(server.url, server.token, transport=transport) as client:
        assert classes(client.classify([picture(1), b"junk"])) == [1, "not_an_image"]


def test_the_docs_fake_works():
    [example] = [
        part for part in (ROOT / "docs/python.md").read_text().split("```") if "MockTransport(" in part
    ]
    exec(example.removeprefix("python"), names := {})
    assert names["prediction"].top[0].label == "cat"


def test_the_client_installs_alone(server, tmp_path):
    venv.create(tmp_path / "venv", symlinks=True)
    python = tmp_path / "venv/bin/python"
    plain = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    (tmp_path / "a.png").write_bytes(picture(5))
    program = "import sys, gcc_ray; print(gcc_ray.Client(*sys.argv[1:]).classify('a.png')[0].top[0].index); gcc_ray.GCC"
    for command in ["install", "--no-compile", ROOT / "clients/python"], ["check"]:
        subprocess.run([sys.executable, "-m", "pip", "--python", python, *command], check=True, env=plain)
    done = subprocess.run(
        [python, "-c", program, server.url, server.token],
        cwd=tmp_path,
        env=plain,
        capture_output=True,
        text=True,
    )
    assert done.stdout == "5\n" and "GCC is not part of the client" in done.stderr
    assert not {"numpy", "ray", "torch", "scipy"} & {path.name for path in tmp_path.glob("venv/lib/*/*/*")}


def test_errors_come_from_one_tree(server):
    with pytest.raises(errors.UnauthorizedError):
        Client(server.url).classify([picture(1)])
    with pytest.raises(errors.ParameterError, match="top_k"):
        Client(server.url, server.token).classify([picture(1)], top_k=0)
    with pytest.raises(errors.UnavailableError, match="cannot reach"):
        Client(f"http://127.0.0.1:{free_port()}").status()
    with pytest.raises(errors.ConfigError, match="http://"):
        Client("localhost:8000")


@contextmanager
def stand_in(status=200):
    """An address that counts its requests, and that goes silent while `awake` is clear."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("content-length", 0)))
            server.awake.wait()
            server.posts += self.command == "POST"
            self.send_response(server.status)
            self.send_header("Retry-After", "1")
            self.end_headers()
            self.wfile.write(b'{"model": "m", "predictions": [{"name": "", "exact": true}]}')

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.awake, server.posts, server.status = Event(), 0, status
        server.url, server.handle_error = f"http://127.0.0.1:{server.server_port}", lambda *_: None
        server.awake.set()
        Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.awake.set()
            server.shutdown()


def test_requests_are_spread_step_round_a_bad_address_and_come_back_to_it():
    with ExitStack() as stack:
        first, second = (stack.enter_context(stand_in()) for _ in range(2))
        urls = [f"http://127.0.0.1:{free_port()}", first.url, second.url]
        client = stack.enter_context(Client(urls, retries=0))

        def ask(times):
            return all(client.classify(b"x")[0].exact for _ in range(times))

        assert ask(10) and min(first.posts, second.posts) >= 3
        for fail, fix in [
            (first.awake.clear, first.awake.set),
            (lambda: setattr(first, "status", 503), lambda: setattr(first, "status", 200)),
        ]:
            fail()
            before = second.posts
            assert ask(10) and second.posts >= before + 10
            fix()
            before = first.posts
            wait_for(lambda before=before: ask(2) and first.posts > before + 3)


def test_the_only_address_is_waited_for_however_slow():
    with stand_in() as only, Client(only.url) as client:
        only.awake.clear()
        Thread(target=lambda: Event().wait(1) or only.awake.set()).start()
        assert client.classify(b"x")[0].exact and only.posts == 1


def test_retries_back_off_with_jitter_and_end_within_the_timeout(monkeypatch):
    pauses = []

    async def sleep(seconds):
        pauses.append(seconds)

    monkeypatch.setattr("gcc_ray.client.session.monotonic", lambda: sum(pauses))
    monkeypatch.setattr("gcc_ray.client.session.sleep", sleep)
    with stand_in(429) as busy, pytest.raises(errors.OverloadedError):
        Client(busy.url, timeout=20).status()
    assert (
        min(pauses) > 1
        and pauses[-1] > pauses[0] + 1
        and len(set(pauses)) == len(pauses)
        and 13 < sum(pauses) < 20
    )


def test_the_client_and_the_codes_work_without_ray_or_torch(server, tmp_path):
    (tmp_path / "a.png").write_bytes(picture(5))
    program = """
import sys
sys.modules.update(dict.fromkeys(["ray", "torch", "timm", "fastapi", "pi_heif", "pydantic_settings"]))
from gcc_ray import *
print(GCC(2, 3).encode([1.0, 1.0])[0].round(6), Client(*sys.argv[1:3]).classify(sys.argv[3])[0].top[0].index)
"""
    output = subprocess.check_output(
        [sys.executable, "-c", program, server.url, server.token, tmp_path / "a.png"]
    )
    assert output.split() == [b"1.0", b"5"]


def test_one_async_client_serves_two_runs(server):
    client = AsyncClient(server.url, server.token)
    assert [classes(asyncio.run(client.classify(picture(at)))) for at in (1, 2)] == [[1], [2]]


def test_loopback_goes_round_a_proxy_and_any_other_error_names_it(server, monkeypatch):
    proxy = f"127.0.0.1:{free_port()}"
    for name in "NO_PROXY", "no_proxy":
        monkeypatch.delenv(name, raising=False)
    for name in "HTTP_PROXY", "http_proxy":
        monkeypatch.setenv(name, f"http://me:secret@{proxy}")
    with Client(server.url.replace("127.0.0.1", "localhost"), server.token) as client:
        assert classes(client.classify(picture(1))) == [1]
    with pytest.raises(errors.UnavailableError, match=f"through the proxy {proxy};"):
        Client("http://service.invalid", retries=0).status()
