"""The routes on this process's own event loop, with a stand-in for the workers, so that its work can be timed."""

import asyncio
import base64
import json
import time
from unittest.mock import MagicMock

import httpx
import numpy as np
import pytest

from gcc_ray import Preprocessing
from gcc_ray.cell.gateway import Result
from gcc_ray.cell.processes import ProcessPool
from gcc_ray.config.settings import Settings
from gcc_ray.models.card import ModelCard
from gcc_ray.outputs import Classes, Offer
from gcc_ray.protocols.http.api import create_api
from gcc_ray.protocols.http.uploads import heavy_uploads
from gcc_ray.scheduling import Answer

CARD = ModelCard((Classes(tuple(map(str, range(1000)))),), Preprocessing(), any_size=False)
INFER = "/v2/models/any/infer"
SCORES = np.random.default_rng(0).random(1000, np.float32) / 2


@pytest.fixture(scope="module")
def post():
    """Gives the response, and the seconds of CPU that this process spent on it. Other programs add none."""

    async def classify(ask, sources, urgency, timeline):
        """An image's class is its last byte."""
        classes = [round(float(s[-1] if isinstance(s, bytes) else s.flat[-1])) for s in sources]
        answers = [Answer(np.where(np.arange(1000) == index, 1, SCORES)) for index in classes]
        return Result(answers, False, ask.task(Offer(CARD.outputs, "any", "{}", 1), urgency).output)

    async def post(path, body):
        async with httpx.AsyncClient(transport=httpx.ASGITransport(api)) as client:
            began = time.process_time()
            response = await client.post(f"http://service{path}", content=body)
            return response, time.process_time() - began

    gateway = MagicMock(settings=Settings(model="any"), processes=ProcessPool(120), answer=classify)
    gateway.card.return_value, gateway.cell.version = CARD, "0"
    api = create_api(gateway)
    yield lambda path, body: asyncio.run(post(path, body))
    gateway.processes.close()


def timed(function, *args):
    began = time.process_time()
    return function(*args), time.process_time() - began


def inference(datatype, shape, data):
    return json.dumps({"inputs": [{"name": "image", "datatype": datatype, "shape": shape, "data": data}]})


def test_a_json_tensor_of_eight_images_costs_the_cell_a_fraction_of_parsing_it(post):
    pixels = np.random.default_rng(0).integers(0, 256, (8, 3, 224, 224))
    body = inference("FP32", pixels.shape, CARD.preprocessing.normalised(pixels).ravel().tolist()).encode()
    response, seconds = post(INFER, body)
    scores = np.reshape(response.json()["outputs"][0]["data"], (8, -1))
    assert scores.argmax(axis=1).tolist() == pixels[:, -1, -1, -1].tolist()
    assert seconds < timed(json.loads, body)[1] / 2


def test_large_answers_cost_the_cell_a_fraction_of_writing_them(post):
    files = [base64.b64encode(bytes([index])).decode() for index in range(256)]
    response, seconds = post(INFER, inference("BYTES", [256], files))
    answer = response.json()
    assert np.reshape(answer["outputs"][0]["data"], (256, -1)).argmax(axis=1).tolist() == list(range(256))
    assert seconds < timed(json.dumps, answer)[1] / 2

    response, seconds = post("/v1/classify?top_k=1000", json.dumps({"images": files}))
    answer = response.json()
    assert [prediction["top"][0]["index"] for prediction in answer["predictions"]] == list(range(256))
    assert seconds < timed(json.dumps, answer)[1] / 2


def test_base64_goes_to_a_process_sooner_than_files_that_are_only_cut_out():
    def form(file):
        return httpx.Request("POST", "http://x", files={"image": file}).read()

    photo = b"\xff\xd8\xff\xe0" + bytes(2**22)
    text = base64.b64encode(photo)
    assert not any(map(heavy_uploads, [photo, 5 * photo, form(photo), text[: 2**20]]))
    assert all(map(heavy_uploads, [text, b'{"image": "%s"}' % text, form(text), form(5 * photo)]))


def test_a_mistake_in_a_large_body_is_still_named(post):
    response, _ = post(INFER, inference("UINT8", [1, 3, 224, 224], [0.5] * 3 * 224 * 224))
    assert (response.status_code, response.json()) == (
        400,
        {"error": "UINT8 must be whole numbers from 0 to 255"},
    )
    assert post("/v2/repository/index", bytes(2**20))[0].status_code == 413
