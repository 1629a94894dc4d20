"""The examples of docs/any-model.md, in one service."""

import json
import os
import signal
import subprocess
import sys
from base64 import b64decode, b64encode
from io import BytesIO
from itertools import count

import numpy as np
import pyarrow as pa
import pytest
import tritonclient.grpc as grpc
import tritonclient.http as http
import yaml
from huggingface_hub import InferenceClient
from PIL import Image
from playwright.sync_api import expect
from pyarrow.parquet import read_table

from benchmarks.servers import Server, free_port, wait_for
from gcc_ray import BatchMapper, Client, GCCRayError
from tests.any_model import red_box, save_examples

BOX = [100, 40, 220, 300]
WIDE, TURNED = red_box((500, 320), BOX), red_box((300, 700), BOX, turned=True)
EMPTY = red_box((90, 90), (0, 0, 0, 0))


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("examples"), free_port()
    save_examples(folder)
    models = {
        name: {"model": f"{name}:make", "weights": f"{name}.pt", "workers": 1} for name in ("heads", "mask")
    }
    models["yolo"] = {"model": "yolo:make", "workers": 2}
    models["compared"] = {"model": "tests.compared:make", "workers": 1}
    models["replicated"] = {"model": "tests.compared:make", "workers": 2, "code": "replication"}
    (folder / "models.yaml").write_text(
        yaml.safe_dump({"grpc_port": port, "default_model": "yolo", "models": models})
    )
    with Server(os.environ | {"PYTHONPATH": str(folder)}, config=folder / "models.yaml") as made:
        made.folder, made.grpc = folder, f"127.0.0.1:{port}"
        yield made


@pytest.fixture
def client(service):
    with Client(service.url) as made:
        yield made


def run(service, *arguments):
    command = [sys.executable, "-m", "gcc_ray", *map(str, arguments), "--url", service.url]
    return subprocess.run(command, capture_output=True, text=True)


def test_boxes_are_in_the_upright_photos_pixels_and_a_bad_file_has_its_own_error(client):
    wide, turned, empty, bad = client.detect([WIDE, TURNED, EMPTY, b"notes"])
    for prediction in wide, turned:
        [car] = prediction.objects
        assert (
            prediction.exact and (car.index, car.label) == (2, "car") and car.box == pytest.approx(BOX, abs=2)
        )
    assert (empty.objects, empty.error, bad.error.code) == ([], None, "not_an_image")
    assert [each.label for each in client.detect(WIDE, 0.2)[0].objects] == ["car", "bicycle"]
    assert len(client.predict(WIDE, {"iou": 1})[0].output) == 2


def test_two_heads_come_together(client):
    [prediction] = client.predict(WIDE, model="heads", deadline_ms=20_000)
    assert prediction.exact and isinstance(prediction.output["quality"], float)
    assert sum(prediction.output["category"]) == pytest.approx(1)


def test_a_mask_is_a_png_at_the_photos_size_and_a_failing_postprocess_blames_no_worker(client):
    for margin, share in (-1e9, 1), (1e9, 0):
        [prediction] = client.predict(TURNED, {"margin": margin}, model="mask")
        mask = Image.open(
            BytesIO(b64decode(prediction.output["mask"].removeprefix("data:image/png;base64,")))
        )
        assert mask.size == (300, 700) and np.mean(mask) == prediction.output["share"] == share
    before = client.status("mask").workers
    # A row of margins suits only a photo of that width.
    narrow, wide = client.predict([EMPTY, WIDE] * 5, {"margin": [0] * 90}, model="mask")[:2]
    assert narrow.output and wide.error.code == "input_failed" and "postprocess" in wide.error.message
    status = client.status("mask")
    assert [(w.pid, w.state) for w in status.workers] == [
        (before[0].pid, "ready")
    ] and not status.counters.retries


def test_parameters_come_in_the_query_or_the_body_and_each_route_says_what_a_model_gives(service, client):
    body = {"image": b64encode(WIDE).decode(), "parameters": {"iou": 1}}
    for given in {"json": body}, {"content": WIDE, "params": {"parameters": '{"iou": 1}'}}:
        assert len(service.http.post("/v1/detect", **given).json()["predictions"][0]["objects"]) == 2
    for query, cause in [
        ("predict?parameters=[1]", "must be a JSON object"),
        ("predict?parameters={", "must be a JSON object"),
        ('predict?model=heads&parameters={"a":1}', "takes no parameters"),
        ("detect?threshold=2", "threshold"),
        ('detect?threshold=0.1&parameters={"threshold":0.2}', "keep one"),
        ("detect?model=heads", "is no detector. It gives named outputs at /v1/predict"),
        ("classify", "has no classes. It gives objects at /v1/detect"),
        ("embed", "gives no vectors. It gives objects"),
    ]:
        reply = service.http.post(f"/v1/{query}", content=WIDE)
        assert reply.status_code in (400, 422) and cause in reply.text, query
    with pytest.raises(GCCRayError, match="JSON can hold"):
        client.predict(WIDE, {"a": {1}})


def test_hugging_faces_client_detects(service):
    hub = InferenceClient(f"{service.url}/models/yolo")
    [car] = hub.object_detection(TURNED)
    assert car.label == "car" and [car.box.xmin, car.box.ymin, car.box.xmax, car.box.ymax] == pytest.approx(
        BOX, abs=2
    )
    assert len(hub.object_detection(WIDE, threshold=0.2)) == 2


@pytest.mark.parametrize("protocol", [http, grpc])
def test_the_open_inference_protocol_lists_and_gives_the_named_tensors(service, client, protocol):
    listed = service.http.get("/v2/models/heads").json()["outputs"]
    assert [(each["name"], each["shape"]) for each in listed] == [
        ("category", [-1, 3]),
        ("quality", [-1]),
        ("exact", [-1]),
    ]
    triton = protocol.InferenceServerClient(
        service.grpc if protocol is grpc else service.url.removeprefix("http://")
    )
    image = protocol.InferInput("image", [2], "BYTES").set_data_from_numpy(np.array([WIDE, EMPTY], object))
    result, expected = triton.infer("heads", [image]), client.predict([WIDE, EMPTY], model="heads")
    for name in "category", "quality":
        assert np.allclose(result.as_numpy(name), [each.output[name] for each in expected], atol=1e-5)
    only = triton.infer("mask", [image], outputs=[protocol.InferRequestedOutput("out")])
    assert only.as_numpy("out").shape == (2, 21, 320, 320) and only.as_numpy("exact") is None
    with pytest.raises(Exception, match="the model has category, quality"):
        triton.infer("heads", [image], outputs=[protocol.InferRequestedOutput("probabilities")])


@pytest.mark.parametrize(
    "command, field", [(["detect"], "objects"), (["predict", "--model", "heads"], "output")]
)
@pytest.mark.parametrize("suffix", [".jsonl", ".parquet"])
def test_a_back_fill_resumes_and_keeps_its_rows(service, tmp_path, command, field, suffix):
    def rows():
        found = (
            read_table(out).to_pylist()
            if suffix == ".parquet"
            else map(json.loads, out.read_text().splitlines())
        )
        return {row["name"]: row.get(field) for row in found}

    (folder := tmp_path / "photos").mkdir()
    out = tmp_path / f"out{suffix}"
    (folder / "a.png").write_bytes(WIDE)
    (folder / "bad.png").write_bytes(WIDE[:99])
    assert "1 files were answered, 1 files have an error" in run(service, *command, folder, "-o", out).stdout
    first = rows()
    (folder / "bad.png").write_bytes(TURNED)
    assert (
        "1 files were answered, 1 files were done already"
        in run(service, *command, folder, "-o", out, "--resume").stdout
    )
    assert rows()["a.png"] == first["a.png"] and first["a.png"] and rows()["bad.png"] and not first["bad.png"]


def test_the_commands_print_and_ray_data_gets_columns(service, tmp_path):
    (file := tmp_path / "a.png").write_bytes(WIDE)
    assert run(service, "detect", file, "--threshold", 0.2).stdout.split()[1:6] == [
        "2",
        "found,",
        "exact",
        "car",
        "0.90",
    ]
    [printed] = json.loads(run(service, "predict", file, "--parameters", '{"iou": 1}').stdout)["predictions"]
    assert len(printed["output"]) == 2
    batch = pa.table({"id": [1, 2], "bytes": [WIDE, b"notes"]})
    found, bad = BatchMapper(service.url, task="detect")(batch).to_pylist()
    assert found["objects"][0]["box"] == pytest.approx(BOX, abs=2) and bad["error"] and bad["id"] == 2
    found, bad = BatchMapper(service.url, task="predict", model="heads")(batch).to_pylist()
    assert json.loads(found["output"]).keys() == {"category", "quality"} and bad["output"] is None


def test_the_page_draws_the_box_on_the_upright_photo_and_shows_a_mask(service, browser):
    page = browser.new_page()
    page.goto(service.url)
    expect(page.locator("#model")).to_have_value("yolo")
    page.set_input_files("#files", {"name": "a.png", "mimeType": "image/png", "buffer": TURNED})
    expect(page.locator(".box")).to_have_text("car")
    photo, box = (page.locator(each).bounding_box() for each in (".preview img", ".box"))
    left, top = box["x"] - photo["x"], box["y"] - photo["y"]
    drawn = np.array([left, top, left + box["width"], top + box["height"]]) * 700 / photo["height"]
    assert drawn == pytest.approx(BOX, abs=4) and photo["width"] / photo["height"] == pytest.approx(
        3 / 7, rel=0.01
    )
    assert page.evaluate("[0.00001, 0.002, 0].map(readable)") == ["<0.0001", "0.002", "0"]
    page.select_option("#model", "mask")
    page.click("#again")
    wait_for(lambda: page.evaluate("document.querySelector('.mask')?.naturalHeight") == 700)
    expect(page.locator(".box")).to_have_count(0)
    page.close()


def test_a_frozen_worker_holds_up_no_detection(client):
    frozen = client.status().workers[0].pid
    os.kill(frozen, signal.SIGSTOP)
    try:
        found = [client.detect([WIDE, TURNED], deadline_ms=8000) for _ in range(2)]
    finally:
        os.kill(frozen, signal.SIGCONT)
    assert all(each.exact and each.objects and not each.late for own in found for each in own)


def test_replication_answers_exactly_while_a_worker_is_frozen(client):
    frozen = client.status("replicated").workers[0].pid
    os.kill(frozen, signal.SIGSTOP)
    try:
        files = [red_box((32, 32), (0, 0, 32, rows)) for rows in (8, 16, 24)]
        found = [client.predict(file, model="replicated")[0] for file in files]
    finally:
        os.kill(frozen, signal.SIGCONT)
    assert [each.output for each in found] == pytest.approx([256, 512, 768], rel=0.02)
    assert all(each.exact for each in found) and client.status("replicated").counters.spares


def test_a_models_own_comparison_lets_half_precision_meet_a_deadline(client):
    def recovered(widths=count(32)):  # noqa: B008
        client.predict(
            [red_box((next(widths), 32), (0, 0, 16, 32)) for _ in range(2)],
            model="compared",
            deadline_ms=5000,
        )
        files = [red_box((next(widths), 32), (0, 0, 16, 32)) for _ in range(8)]
        return [each for each in client.predict(files, model="compared", deadline_ms=400) if not each.exact]

    found = wait_for(recovered)[0]
    assert found.recovered_by == "bfloat16" and found.output == pytest.approx(512, rel=0.1)


def test_a_shadow_compares_the_boxes(service, client):
    source = service.folder / "yolo.py"
    source.write_text(source.read_text().replace('"car"', '"bus"'))
    client.reload(model="yolo", shadow=True)
    candidate = wait_for(
        lambda: client.detect([WIDE, EMPTY]) and (found := client.status().candidate).compared > 3 and found
    )
    assert 0 < candidate.agreement < 1 and (candidate.changes[0].served, candidate.changes[0].candidate) == (
        "car",
        "bus",
    )
    client.promote()
    assert client.detect(WIDE)[0].objects[0].label == "bus"
