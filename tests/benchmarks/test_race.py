"""The race's load generator, its emulated GPU and its figures, with neither Ray nor a peer."""

import json
from contextlib import suppress
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from random import Random
from threading import Event, Thread
from time import monotonic, sleep

import numpy as np
import pytest
from PIL import Image, ImageOps

from benchmarks.devices import DEVICES
from benchmarks.race import emulation, load
from benchmarks.race.contestants import Answer
from benchmarks.race.emulation import FOLDER, Gpu, Setting, own_gpu, set_fault
from benchmarks.race.files import mixed
from benchmarks.race.load import Exchange, Generator, poisson, post
from benchmarks.race.model import classifier
from benchmarks.race.peers import stages
from benchmarks.race.points import Costs, Load, Point
from benchmarks.race.results import highest_rate, write_results
from benchmarks.race.table import Table, keys_of
from gcc_ray.images.jpeg import ordinary_jpeg
from gcc_ray.images.reading import open_image, read_pixels
from gcc_ray.models.inspection.probes import scenes
from gcc_ray.models.kinds.classifiers import classifier_runner
from gcc_ray.tuning.simulation.reads import RUNGS
from gcc_ray.tuning.simulation.world import Fault

SETTING, SIDE = Setting("ResNet-50", sized=True), 224
IMAGES = scenes(6, 3, SIDE, SIDE)
READS = {SIDE: IMAGES} | {rung.size[0]: rung(IMAGES) for rung in RUNGS}
# Each image has a class of its own at each size.
CLASSES = {side: len(IMAGES) * read + np.arange(len(IMAGES)) for read, side in enumerate(READS)}


class Echo(BaseHTTPRequestHandler):
    """The path says how it answers."""

    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.callers.add(self.client_address)
        if self.path == "/hold":
            self.server.release.wait()
        if self.path == "/slow":
            sleep(0.05)
        if self.path == "/drop":
            self.close_connection = True
            return
        with suppress(OSError):
            self.send_response(429 if self.path == "/refuse" else 200)
            self.send_header("Content-Length", str(len(body)))
            if self.path == "/refuse":
                self.send_header("Connection", "close")
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Echo) as server:
        server.callers, server.release = set(), Event()
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.release.set()
        server.shutdown()


def test_each_request_gets_its_own_response_and_none_is_sent_early(server):
    bodies = [b"small", b"\r\n\r\n", np.random.default_rng(0).bytes(2**23)]  # The last takes many writes.
    with Generator(server.server_port, [post("/", body) for body in bodies]) as generator:
        exchanges = generator.open_loop([0, 0.02, 0.04, 0.06])
    assert [(each.status, each.body) for each in exchanges] == [(200, body) for body in [*bodies, bodies[0]]]
    assert all(each.due <= each.sent < each.ended for each in exchanges)


def test_a_closed_loop_keeps_one_connection_for_each_caller(server):
    with Generator(server.server_port, [post("/", b"x")]) as generator:
        exchanges = generator.closed_loop(3, 0.3) + generator.closed_loop(3, 0.1)
    assert {each.status for each in exchanges} == {200}
    assert len(exchanges) > len(server.callers) == 3


def test_no_refusal_hang_up_or_silence_holds_up_later_requests(server, monkeypatch):
    monkeypatch.setattr(load, "TIMEOUT", 1)
    requests = [post(path, b"x") for path in ("/hold", "/refuse", "/drop", "/")]
    with Generator(server.server_port, requests) as generator:
        assert [each.status for each in generator.open_loop([0, 0.01, 0.02, 0.03])] == [0, 429, 0, 200]


def test_a_request_that_waits_for_a_connection_stays_due_when_it_was(server, monkeypatch):
    monkeypatch.setattr(load, "MOST_CONNECTIONS", 1)
    with Generator(server.server_port, [post("/slow", b"x")]) as generator:
        first, second, _ = generator.open_loop([0, 0, 0.8])
    assert second.due == 0 < first.ended <= second.sent < second.ended


def test_arrivals_have_exponential_gaps():
    gaps = np.diff(poisson(500, 20, np.random.default_rng(0)))
    assert (gaps.mean(), gaps.std()) == pytest.approx((1 / 500, 1 / 500), rel=0.05)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    keys = {side: keys_of(images) for side, images in READS.items()}
    logits = {side: 9 * np.eye(40, dtype=np.float32)[classes] - 10 for side, classes in CLASSES.items()}
    SETTING.install(tmp_path, Table(keys, logits))
    monkeypatch.setenv(FOLDER, str(tmp_path))
    yield tmp_path
    own_gpu.cache_clear()


def seconds(gpu, images, side=SIDE):
    done_at = gpu.begin(images, side)
    return round(done_at(1) - done_at(0), 6)


def test_a_call_takes_the_devices_time_for_its_pixels(folder):
    gpu = Gpu()
    assert seconds(gpu, 1) == seconds(gpu, 3) == 0.011
    assert seconds(gpu, 8) == seconds(gpu, 32, SIDE // 2) == pytest.approx(0.0035 + 8 * 0.00231)


@pytest.mark.parametrize(
    "start, end", [(0.5, 0.511), (0.995, 2.006), (1.5, 2.011), (2.5, 2.511), (4.5, 4.511), (5.2, 6.011)]
)
def test_the_first_gpu_does_nothing_for_one_second_in_every_four(folder, monkeypatch, start, end):
    gpus = Gpu(), Gpu()
    monkeypatch.setattr(emulation, "monotonic", lambda: 100)
    set_fault(folder, Fault(frozen=1))
    monkeypatch.setattr(emulation, "monotonic", lambda: 100 + start)
    assert [gpu.begin(1, SIDE)(1) - 100 for gpu in gpus] == pytest.approx([end, start + 0.011])


def test_faults_reach_gpus_that_are_running(folder, monkeypatch):
    gpus = Gpu(), Gpu()
    set_fault(folder, Fault(share=0.02))
    calls = [seconds(gpus[1], 1) for _ in range(500)]
    assert np.isclose(calls, 0.11).sum() == 10

    monkeypatch.setattr(emulation, "monotonic", lambda: 100)
    set_fault(folder, Fault(neighbour=4))
    for moment, expected in {100.5: 0.011, 101.5: 0.044, 102.5: 0.044, 103.5: 0.011}.items():
        monkeypatch.setattr(emulation, "monotonic", lambda moment=moment: moment)
        assert [seconds(gpu, 1) for gpu in gpus] == [expected, 0.011]


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_new_worker_gets_the_gpu_of_the_one_that_it_replaces(folder):
    gpus = [Gpu(), Gpu()]
    del gpus[0]
    assert (Gpu().number, gpus[0].number) == (0, 1)


def test_our_model_answers_from_the_table_at_every_size_despite_rounding(folder):
    replica = classifier_runner(classifier())
    for side, images in READS.items():
        noise = np.random.default_rng(0).integers(-2, 3, images.shape)
        start, (scores,) = monotonic(), replica([(images + noise).clip(0, 255).astype(np.uint8)])
        assert monotonic() - start >= DEVICES["T4"].seconds(len(images) * (side / SIDE) ** 2)
        assert scores.argmax(axis=1).tolist() == CLASSES[side].tolist()
    assert own_gpu().logits(IMAGES[:2, :, :50, :50] / 255).shape == (2, 40)


def jpeg(image):
    Image.fromarray(image.transpose(1, 2, 0)).save(file := BytesIO(), "JPEG", quality=90)
    return file.getvalue()


@pytest.mark.parametrize("our_reader", [False, True])
def test_the_peers_give_the_same_answers(folder, our_reader):
    peer = stages.Stages(our_reader)
    start, answers = monotonic(), peer.classify([peer.decode(jpeg(image)) for image in IMAGES])
    assert monotonic() - start >= DEVICES["T4"].seconds(len(IMAGES))
    assert [stages.best_class(b"{}" + row.tobytes()) for row in answers] == CLASSES[SIDE].tolist()


@pytest.mark.parametrize("model", ["ViT-B", "ResNet-50"])
def test_the_photos_are_mixed_and_upright_and_the_peers_see_the_same_pixels(sample_photos, model):
    random, preprocessing = Random(0), Setting(model).preprocessing
    files = [mixed(sample_photos[0], random) for _ in range(40)]
    headers, upright = list(map(ordinary_jpeg, files)), ImageOps.exif_transpose(Image.open(sample_photos[0]))
    assert len({header.size for header in headers}) > 30
    assert {header.orientation for header in headers} == {1, 3, 6, 8}
    for file in files:
        ours = read_pixels(open_image(file, 1), preprocessing).astype(int)
        assert np.abs(stages.with_pillow(file, preprocessing).transpose(2, 0, 1) - ours).max() <= 2
        assert np.abs(preprocessing.pixels(upright) - ours).mean() < 8


@pytest.fixture
def point():
    """One request is on time, one is late and wrong, one is refused and one is lost."""
    exchanges = [
        Exchange(0, 0.1, 0.1, 0.12, 200, b"7"),
        Exchange(1, 0.2, 0.25, 0.26, 200, b"7"),
        Exchange(0, 0.3, 0.3, 0.301, 429),
        Exchange(1, 0.4),
    ]
    turn, costs = ("gcc-ray", None, Load("on-time", 50, 8), 0), Costs(0.008, 0.001, {})
    return Point.of(turn, 0.5, exchanges, lambda body: Answer(int(body), True), np.array([7, 8]), costs)


def test_only_an_answer_within_the_deadline_of_when_it_was_due_is_on_time(point):
    assert (point.on_time, point.refused, point.lost, point.agreement) == (0.25, 0.25, 0.25, 0.5)
    assert (point.goodput, point.cpu_ms, point.cores, point.p50_ms) == pytest.approx((2, 2, 0.016, 40))


def test_the_highest_rate_must_be_on_time_and_agree(point, tmp_path):
    figures = {100: (1, 1), 200: (0.99, 0.98), 300: (1, 0.97), 400: (0.98, 1)}
    points = [
        replace(point, load=Load("on-time", 50, rate), on_time=on_time, agreement=agreement)
        for rate, (on_time, agreement) in figures.items()
    ]
    assert (highest_rate(points), highest_rate(points[2:])) == (200, 0)

    points.append(replace(point, contestant="Triton", load=Load("saturated", 10_000), goodput=800))
    write_results(points, Setting(), tmp_path)
    assert "| 0.25 R |" in (tmp_path / "race.md").read_text()
    assert len(json.loads((tmp_path / "race.json").read_text())["points"]) == 5
    assert Image.open(tmp_path / "race.png").width > 400
