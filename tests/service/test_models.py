"""Three models behind one address, through the clients that people have. One cannot load at first."""

import asyncio
import base64
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count

import grpc
import numpy as np
import openai
import psutil
import pytest
import torch
import transformers as hf
import tritonclient.http as triton
from huggingface_hub import InferenceClient
from huggingface_hub.errors import HfHubHTTPError
from PIL import Image
from playwright.sync_api import expect
from tritonclient.grpc import service_pb2

from benchmarks.servers import Server, free_port, wait_for
from gcc_ray import AsyncClient, Client, GCCRayError
from gcc_ray.errors import ModelError, ParameterError
from gcc_ray.models.source import ModelSource
from tests import docs_page, towers
from tests.colours import picture

TOKEN, LABELS = "open-sesame", ["cat", "red dog", "café , sea"]
FILE = """
timeout_s: 60
models:
  plain: {model: "tests.colours:bare", deadline_ms: 1}
  team/open: {model: siglip, labels: labels.txt, max_labels: 50}
  slow: {model: "tests.colours:moderate_model", vectors: true, deadline_ms: 100, max_queue: 4}
"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    towers.save(folder / "siglip")
    for name, text in {"labels.txt": "bird\ndog\n", "models.yaml": FILE, "cannot-load": "yes"}.items():
        (folder / name).write_text(text)
    environment = os.environ | {"GCC_RAY_TOKEN": TOKEN, "TEST_FAULTS": str(folder)}
    environment["OTEL_PROPAGATORS"] = "absent"
    with (
        Server(environment, config=folder / "models.yaml", grpc_port=(grpc_port := free_port())) as server,
        Client(server.url, TOKEN) as client,
    ):
        server.folder, server.client, server.grpc = folder, client, f"127.0.0.1:{grpc_port}"
        yield server


@pytest.fixture
def whole(service):
    (service.folder / "cannot-load").unlink(missing_ok=True)
    wait_for(lambda: service.http.get("/readyz").is_success)
    return service


@pytest.fixture(scope="module")
def cat(sample_photos):
    return sample_photos[0]


def data_url(file):
    return "data:image/png;base64," + base64.b64encode(file).decode()


def command(service, *arguments):
    environment = os.environ | {"GCC_RAY_TOKEN": TOKEN, "GCC_RAY_URL": service.url}
    line = [sys.executable, "-m", "gcc_ray", *map(str, arguments)]
    return subprocess.run(line, env=environment, capture_output=True, text=True)


def signed_in(browser, service):
    page = browser.new_page(viewport={"width": 360, "height": 700})
    page.goto(service.url)
    page.fill("#token", TOKEN)
    page.press("#token", "Enter")
    return page


def test_the_page_shows_another_models_outage_and_counts_its_503s_as_not_on_time(service, browser, cat):
    page = signed_in(browser, service)
    expect(page.locator("#state")).to_contain_text("plain is ready")
    expect(page.locator("#warnings")).to_contain_text("slow is not ready: ")
    page.select_option("#model", "slow")
    page.set_input_files("#files", cat)
    expect(page.locator("#figures dd").first).to_have_text("0%")


def test_a_model_that_cannot_load_costs_the_others_nothing(service):
    unready = service.http.get("/readyz")
    assert unready.status_code == 503 and "slow: " in unready.text and "disk that is gone" in unready.text
    assert [model.ready for model in service.client.status().models] == [True, True, False]
    assert service.client.classify(picture(1))[0].exact and service.http.get("/readyz?model=plain").is_success
    (service.folder / "cannot-load").unlink()  # It loads while the next tests run.


@pytest.mark.parametrize("route", ["classify", "embed"])
def test_a_model_that_the_body_names_answers(service, route):
    def ask(name, query=""):
        url, image = f"/v1/{route}{query}", base64.b64encode(picture(1)).decode()
        by_json = service.http.post(url, json={"image": image, "model": name})
        by_form = service.http.post(url, data={"model": name}, files={"image": picture(1)})
        [told] = {(each.status_code, each.json().get("model")) for each in (by_json, by_form)}
        return told

    assert ask("team/open") == ask("team/open", "?model=team/open") == (200, "team/open")
    assert (ask("absent"), ask("team/open", "?model=plain")) == ((404, None), (422, None))


def test_a_requests_labels_score_as_in_the_pipeline_through_every_client(service, cat):
    template = "a drawing of {}"
    theirs = towers.pipeline_scores(service.folder / "siglip", str(cat), LABELS, hypothesis_template=template)
    [ours] = service.client.classify(cat, labels=LABELS, template=template, model="team/open")
    hub = InferenceClient(model=f"{service.url}/models/team/open", token=TOKEN)
    by_hub = hub.zero_shot_image_classification(cat, LABELS, hypothesis_template=template)
    flags = [f"--label={label}" for label in LABELS]
    printed = command(service, "classify", cat, "--model=team/open", "--json", "--template", template, *flags)
    by_cli = json.loads(printed.stdout)["predictions"][0]["top"]
    for top in [score.model_dump() for score in ours.top], by_hub, by_cli:
        assert {score["label"]: score["score"] for score in top} == pytest.approx(theirs, abs=2e-3)
    assert by_hub[0]["exact"] is True
    assert {score.label for score in hub.image_classification(cat)} == {"bird", "dog"}
    assert [
        s.label for s in service.client.classify(cat, labels=LABELS[2:], model="team/open")[0].top
    ] == LABELS[2:]


def test_cosines_unit_vectors_and_both_at_once(service, cat):
    client, texts = service.client, [f"This is a photo of {label}." for label in LABELS]
    [image], vectors = (
        ask(given, normalize=True, model="team/open")
        for ask, given in [(client.embed, cat), (client.embed_text, texts)]
    )
    [both] = client.classify(cat, labels=LABELS, activation="none", embedding=True, model="team/open")
    cosines = [np.dot(image.embedding, text.embedding) for text in vectors]
    assert [score.score for score in sorted(both.top, key=lambda score: score.index)] == pytest.approx(
        cosines, abs=1e-5
    )
    np.testing.assert_allclose(both.embedding / np.linalg.norm(both.embedding), image.embedding, atol=1e-5)


@pytest.mark.parametrize("field", ['["a cat, red", "dog"]', "a cat,dog,"])
def test_a_forms_labels_may_be_json_or_end_in_a_comma(service, field):
    answer = service.http.post(
        "/v1/classify?model=team/open", data={"labels": field}, files={"image": picture(1)}
    )
    labels = sorted(score["label"] for score in answer.json()["predictions"][0]["top"])
    assert labels == ["a cat, red" if "[" in field else "a cat", "dog"]


def test_a_text_is_encoded_once_and_callers_keep_their_own_labels(service):
    def ask(at):
        [answer] = service.client.classify(picture(at), labels=[f"sea {at % 4}", "bird"], model="team/open")
        return {score.label for score in answer.top}

    before = service.client.status("team/open").counters.exact
    with ThreadPoolExecutor(12) as threads:
        assert list(threads.map(ask, range(12))) == [{f"sea {at % 4}", "bird"} for at in range(12)]
    assert service.client.status("team/open").counters.exact - before == 12 + 5


def test_openais_client_gets_the_librarys_vectors(service, cat):
    folder, api = service.folder / "siglip", openai.OpenAI(base_url=f"{service.url}/v1", api_key=TOKEN)
    model, pixels = hf.AutoModel.from_pretrained(folder), hf.AutoImageProcessor.from_pretrained(folder)
    tokens = hf.AutoTokenizer.from_pretrained(folder)(["red cat"], padding="max_length", max_length=64)
    with torch.no_grad():
        image = model.get_image_features(**pixels(Image.open(cat), return_tensors="pt")).pooler_output[0]
        text = model.get_text_features(**tokens.convert_to_tensors("pt")).pooler_output[0]
    units = [vector / vector.norm() for vector in (text, image)]
    for options, expected in [
        ({}, units),
        ({"encoding_format": "float"}, units),
        ({"extra_body": {"normalize": False}}, [text, image]),
    ]:
        found = api.embeddings.create(
            model="team/open", input=["red cat", data_url(cat.read_bytes())], **options
        )
        np.testing.assert_allclose([entry.embedding for entry in found.data], expected, atol=0.01)
    assert [model.id for model in api.models.list()] == ["plain", "team/open", "slow"]
    assert "text vectors" in api.models.retrieve("team/open").offers

    async def ours():
        async with AsyncClient(service.url, TOKEN, model="team/open") as client:
            return [*await client.embed_text("red cat"), *await client.embed([cat, b"junk"])]

    *good, bad = asyncio.run(ours())
    np.testing.assert_allclose([each.embedding for each in good], [text, image], atol=0.01)
    assert bad.error.code == "not_an_image"


@pytest.mark.parametrize(
    "arguments, kind, told",
    [
        ({"model": "other"}, openai.NotFoundError, "has 'plain', 'team/open', 'slow'"),
        (
            {"model": "plain", "input": "http://127.0.0.1:9/a"},
            openai.BadRequestError,
            "never fetched.*image vectors",
        ),
        ({"input": ["cat", data_url(b"junk")]}, openai.BadRequestError, "input 1: "),
        ({"input": [[1, 2]]}, openai.BadRequestError, "check_embedding_ctx_length=False"),
        ({"input": ["cat", "dog", " "]}, openai.BadRequestError, "input 2 is empty"),
        (
            {"input": ["cat", "https://example.invalid/a.JPG?w=2"]},
            openai.BadRequestError,
            "input 1 is .* link.*data URL",
        ),
        ({"input": ["cat", "https://example.invalid/7"]}, openai.BadRequestError, "input 1 is a link"),
        ({"input": base64.b64encode(picture(1)).decode()}, openai.BadRequestError, "bare base64.*data URL"),
        ({"input": "x" * 1001}, openai.BadRequestError, "at most 1000 characters"),
        ({"input": ["cat"] * 51}, openai.BadRequestError, "at most 50"),
        ({"dimensions": 3}, openai.BadRequestError, "have 16"),
        ({"extra_headers": {"Authorization": "Bearer no"}}, openai.AuthenticationError, "token"),
    ],
)
def test_openais_client_raises_its_own_errors(service, arguments, kind, told):
    api = openai.OpenAI(base_url=f"{service.url}/v1", api_key=TOKEN)
    with pytest.raises(kind, match=told) as raised:
        api.embeddings.create(**{"model": "team/open", "input": "cat"} | arguments)
    assert raised.value.code and raised.value.type


def test_a_text_beyond_the_context_is_cut_only_for_a_caller_who_asks(service, cat):
    """This model reads 63 words, and then the mark of the end."""
    client, fits, long = service.client, "red " * 62 + "cat", "red " * 62 + "cat dog"
    workers = client.status("team/open").workers
    [whole] = client.embed_text(fits, model="team/open")
    for text in long, long + " bird" * 500:
        for _ in "new", "cached":
            with pytest.raises(ParameterError, match="truncate=true"):
                client.embed_text(["cat", text], model="team/open")
            [cut] = client.embed_text(text, truncate=True, model="team/open")
            np.testing.assert_allclose(cut.embedding, whole.embedding, atol=1e-5)
    with pytest.raises(ParameterError, match="at most 1000 characters"):
        client.embed_text("x" * 1001 + " cat", truncate=True, model="team/open")

    image, labels = base64.b64encode(picture(1)).decode(), ["cat", fits]
    for path, body in {
        "/v1/classify?model=team/open&": {"image": image, "labels": labels},
        f"/v1/classify?model=team/open&template={fits} {{}}&": {"image": image},
        "/models/team/open?": {"inputs": image, "parameters": {"candidate_labels": labels}},
        "/v1/embeddings?": {"model": "team/open", "input": long},
    }.items():
        assert "longer than the model's context" in service.http.post(path, json=body).text
        assert service.http.post(f"{path}truncate=true", json=body).status_code == 200
    assert len(client.classify(cat, labels=labels, truncate=True, model="team/open")[0].top) == 2
    assert [(w.pid, w.state) for w in client.status("team/open").workers] == [(workers[0].pid, "ready")]


def test_a_model_does_not_start_with_a_label_beyond_its_context(service):
    with pytest.raises(ModelError, match=r"longer than the model's context by 7 tokens.*--labels"):
        ModelSource(str(service.folder / "siglip"), labels=("cat", "red " * 70), template="{}").load()


@contextmanager
def capped(service, mebibytes):
    """Lets the cell take only so much more memory, and checks that it has lived."""
    [cell] = [psutil.Process(each.pid) for each in service.client.status().cells]
    soft, hard = cell.rlimit(psutil.RLIMIT_DATA)
    cell.rlimit(psutil.RLIMIT_DATA, (cell.memory_info().data + mebibytes * 2**20, hard))
    try:
        yield
    finally:
        cell.rlimit(psutil.RLIMIT_DATA, (soft, hard))
    assert [each.pid for each in service.client.status().cells] == [cell.pid]


def by_grpc(service, message, method="ModelInfer"):
    with grpc.insecure_channel(service.grpc, [("grpc.use_local_subchannel_pool", 1)]) as channel:
        send = channel.unary_unary(f"/inference.GRPCInferenceService/{method}")
        call = send.future(message, metadata=[("authorization", f"Bearer {TOKEN}")])
        return call.code().name, call.details()


def inference(file):
    request = service_pb2.ModelInferRequest(model_name="plain")
    request.inputs.add(name="image", datatype="BYTES", shape=[1])
    request.raw_input_contents.append(len(file).to_bytes(4, "little") + file)
    return request.SerializeToString()


def test_labels_and_json_beyond_the_limits_are_refused_in_little_memory(service):
    def told(template, labels):
        query = {"model": "team/open", "template": template, "truncate": True}
        files = {"image": picture(1), "labels": ("labels.txt", b"a\n" * labels)}
        return service.http.post("/v1/classify", params=query, files=files).json()["error"]["message"]

    with capped(service, 200):
        assert "at most 50 labels" in told("x" * 50_000 + "{}", 10_000)
        assert "over 10000" in told("x" * 50_000 + "{}", 500_000)
        assert "at most 1000 characters" in told("x" * 50_000 + "{}", 50)
        for path in "/v1/classify", "/v1/embeddings", "/models/plain", "/v2/models/plain/infer":
            response = service.http.post(path, content=b'{"inputs": ' + b"[" * 10_000)
            assert response.status_code == 413 and "at most 32 deep" in response.text


def test_a_grpc_message_of_countless_fields_is_refused_in_little_memory(service):
    """Messages that are joined are one message, whose lists are joined. Each of these would take 400 MB or more."""
    Request = service_pb2.ModelInferRequest
    with capped(service, 200):
        for piece, told in [
            (Request(outputs=[{}]), "at most 64 outputs"),
            (Request(inputs=[{}]), "at most 64 KiB"),
            (Request(raw_input_contents=[b""]), "at most 64 KiB"),
        ]:
            assert told in by_grpc(service, inference(picture(1)) + piece.SerializeToString() * 10**7)[1]
        assert "at most 64 KiB" in by_grpc(service, bytes(2**20), "ModelConfig")[1]


def test_large_grpc_calls_are_held_only_as_far_as_there_is_room(service):
    message = inference(picture(1) + bytes(60 * 2**20))
    with capped(service, 2500), ThreadPoolExecutor(24) as threads:
        codes = {code for code, _ in threads.map(lambda _: by_grpc(service, message), range(24))}
    assert "OK" in codes and codes <= {"OK", "RESOURCE_EXHAUSTED"}
    assert by_grpc(service, inference(picture(1)))[0] == "OK"


def test_the_form_at_docs_gives_vectors_with_its_own_defaults(service, browser):
    page = docs_page.opened(browser, service.url, TOKEN)
    [ours] = docs_page.execute(page, "/v1/embed").json()["embeddings"]
    [openais] = docs_page.execute(page, "/v1/embeddings").json()["data"]
    assert openais["embedding"] == pytest.approx(
        ours["embedding"] / np.linalg.norm(ours["embedding"]), abs=1e-5
    )


def test_a_model_says_what_it_can_give_instead(whole, cat):
    with pytest.raises(GCCRayError, match=r"has no classes\. It gives image vectors"):
        whole.client.classify(cat, model="slow")
    with pytest.raises(HfHubHTTPError, match=r"takes no labels.*It gives classes"):
        InferenceClient(f"{whole.url}/models/plain", token=TOKEN).zero_shot_image_classification(
            cat, ["a", "b"]
        )
    with pytest.raises(GCCRayError, match="once, and no other brace"):
        whole.client.classify(cat, labels=["a"], template="{0.__class__}", model="team/open")
    assert whole.http.post("/v1/classify?model=other", content=picture(1)).status_code == 404


def test_an_agreement_is_for_classes_and_is_kept_apart_for_each_set_of_labels(service, cat):
    for labels in LABELS, LABELS[:2]:
        assert service.client.classify(cat, labels=labels, agreement=0.9, model="team/open")[0].exact
    status = service.client.status("team/open")
    assert [(each.asked, each.exact, each.read) for each in status.agreements] == [(0.9, 1, "exact")] * 2
    assert sum("merged" in read.name for read in status.reads) in (2, 4)  # Fewer, in half precision.
    for route in "embed?agreement=0.9", "classify?agreement=0.9&exact=true", "classify?agreement=98":
        refusal = service.http.post(f"/v1/{route}", content=picture(1))
        assert refusal.status_code == 422 and "agreement" in refusal.text


def test_a_vector_is_recovered_only_for_a_request_that_names_a_deadline(whole):
    def embed(**options):
        return whole.client.embed(picture(7, seed=next(seeds)), model="slow", **options)[0]

    seeds = count()
    rough, exact = wait_for(lambda: (found := embed(deadline_ms=120)).recovered_by and found), embed()
    cosine = torch.cosine_similarity(torch.tensor(rough.embedding), torch.tensor(exact.embedding), dim=0)
    assert not rough.exact and rough.expected_cosine == pytest.approx(float(cosine), abs=0.02)
    assert exact.exact and exact.late and exact.expected_cosine is None


def test_a_flood_or_a_crash_of_one_model_costs_another_nothing(whole):
    def flood(at):
        return whole.http.post("/v1/embed?model=slow", content=picture(at)).status_code

    with ThreadPoolExecutor(16) as threads:
        flooding = threads.map(flood, range(16))
        os.kill(whole.client.status("plain").workers[0].pid, signal.SIGKILL)
        answers = [
            whole.http.post("/v1/classify?model=team/open&deadline_ms=2000", content=picture(1)).json()
            for _ in range(10)
        ]
        assert set(flooding) == {200, 429}
    assert all(answer["predictions"][0]["exact"] and "late" not in answer for answer in answers)
    wait_for(lambda: whole.http.post("/v1/classify?model=plain&exact=true", content=picture(1)).is_success)


def test_triton_status_and_metrics_name_the_model(whole):
    client, headers = triton.InferenceServerClient(whole.url[7:]), {"Authorization": f"Bearer {TOKEN}"}
    image = triton.InferInput("image", [1], "BYTES").set_data_from_numpy(np.array([picture(3)], object))
    vector = client.infer("slow", [image], headers=headers).as_numpy("embedding")[0]
    assert vector.argmax() == 3
    assert client.infer("team/open", [image], headers=headers).as_numpy("probabilities").size == 2
    wanted = [triton.InferRequestedOutput(name) for name in ("embedding", "probabilities")]
    both = client.infer("team/open", [image], outputs=wanted, headers=headers)
    [alone], [named] = (
        ask(picture(3), model="team/open") for ask in (whole.client.embed, whole.client.predict)
    )
    assert np.allclose(both.as_numpy("embedding"), [alone.embedding], atol=1e-5)
    assert np.allclose(both.as_numpy("probabilities"), [named.output["probabilities"]], atol=1e-5)
    metrics = whole.http.get("/metrics").text
    assert 'gcc_ray_requests_total{coordinator="0",model="slow",route="infer",status="200"} 1.0' in metrics
    assert metrics.count("# TYPE gcc_ray_ready ") == 1 and metrics.count("gcc_ray_ready{") == 3
    assert all(name in command(whole, "status").stdout for name in ("plain", "team/open", "slow"))


def test_the_embed_command_keeps_each_vector_with_its_path_despite_a_bad_file(service, tmp_path):
    for name, content in {"a.png": picture(1), "b.png": b"junk", "c.png": picture(60)}.items():
        (tmp_path / name).write_bytes(content)
    done = command(service, "embed", tmp_path, "--out", tmp_path / "index.npz")
    assert done.returncode == 1 and "b.png" in done.stderr and "3 of 3" in done.stderr
    index = np.load(tmp_path / "index.npz")
    assert index["paths"].tolist() == [str(tmp_path / "a.png"), str(tmp_path / "c.png")]
    np.testing.assert_allclose(index["vectors"][1], service.client.embed(picture(60))[0].embedding, atol=1e-5)


def test_the_page_shows_every_label_and_only_the_chosen_models_answers(service, browser, cat):
    page, labels = signed_in(browser, service), ["red cat", "sea bird", "dog", "cat", "sea"]
    page.select_option("#model", "team/open")
    assert page.locator("#model").bounding_box()["height"] >= 32
    page.fill("#labels", ", ".join(labels))
    page.set_input_files("#files", cat)
    expect(page.locator(".score")).to_have_count(5)
    shown = dict(row.split("\n") for row in page.locator(".score").all_inner_texts())
    [expected] = service.client.classify(cat, model="team/open", labels=labels)
    for score in expected.top:
        assert float(shown[score.label]) == pytest.approx(score.score, rel=0.06)
    expect(page.locator("#answers")).to_contain_text(f"team/open, version {expected.model_version}")

    page.select_option("#model", "plain")
    assert "team/open" not in page.locator("#answers").inner_text()
    expect(page.locator("#answers")).to_contain_text("plain, version")


def test_the_page_asks_for_labels_if_the_model_has_none(service, browser, cat):
    """This service's zero-shot model has labels of its own, so they are taken out of its status."""

    def without_classes(route):
        status = route.fetch().json()
        status["models"][1]["offers"].remove("classes")
        route.fulfill(json=status)

    page = signed_in(browser, service)
    expect(page.locator("main")).to_be_visible()
    page.route("**/v1/status*", without_classes)
    page.select_option("#model", "team/open")
    page.set_input_files("#files", cat)
    expect(page.locator("#outcome")).to_contain_text("This model needs labels")
    page.unroute_all(behavior="wait")
