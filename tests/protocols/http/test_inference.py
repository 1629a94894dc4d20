import base64
import json

import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

from benchmarks.servers import wait_for
from tests.colours import LEVELS, SIDE, picture

MODEL = "tests.colours:model"
PIXELS = np.broadcast_to(LEVELS[[5, 40], :, None, None], (2, 3, SIDE, SIDE))


@pytest.fixture
def infer(server):
    def infer(array, binary=True, model=MODEL, **options):
        tensor = triton.InferInput("image", array.shape, np_to_triton_dtype(array.dtype))
        tensor.set_data_from_numpy(array, binary)
        return client.infer(model, [tensor], headers={"authorization": f"Bearer {server.token}"}, **options)

    with triton.InferenceServerClient(f"127.0.0.1:{server.port}") as client:
        infer.client = client
        yield infer


def test_health_and_metadata(infer, server):
    client, headers = infer.client, {"authorization": f"Bearer {server.token}"}
    assert client.is_server_live() and client.is_server_ready() and client.is_model_ready(MODEL, "1", headers)
    assert not client.is_model_ready("other", headers=headers)
    assert "binary_tensor_data" in client.get_server_metadata(headers)["extensions"]
    assert client.get_model_metadata(MODEL, headers=headers)["outputs"][0]["shape"] == [-1, 64]
    assert client.get_model_config(MODEL, headers=headers)["input"][0]["name"] == "image"


def test_statistics_the_index_and_the_face_for_tools_that_send_pixels(infer, server):
    client, headers = infer.client, {"authorization": f"Bearer {server.token}"}

    def counts():
        [stats] = client.get_inference_statistics(MODEL, "1", headers)["model_stats"]
        return np.array([stats["inference_count"], stats["inference_stats"]["success"]["count"]])

    plain, pixels = (entry["name"] for entry in client.get_model_repository_index(headers))
    config, before = client.get_model_config(pixels, headers=headers), counts()
    assert plain == MODEL and (config["max_batch_size"], config["input"][0]["dims"]) == (40, [3, SIDE, SIDE])
    result = infer(PIXELS.astype(np.uint8), model=pixels)
    assert [output["name"] for output in result.get_response()["outputs"]] == ["probabilities"]
    assert result.as_numpy("probabilities").argmax(axis=1).tolist() == [5, 40]
    assert (counts() - before).tolist() == [2, 1]


@pytest.mark.parametrize("compression", [None, "gzip", "deflate"])
@pytest.mark.parametrize(
    "array, binary",
    [
        (np.array([picture(5), picture(40)], object), True),
        (np.array([base64.b64encode(picture(i)) for i in (5, 40)], object), False),
        (PIXELS.astype(np.uint8), True),
        (PIXELS.astype(np.uint8).transpose(0, 2, 3, 1), False),
        (PIXELS.astype(np.float32) / 255, True),
        (PIXELS.astype(np.float32) / 255, False),
    ],
)
def test_each_kind_of_tensor(infer, array, binary, compression):
    options = {"request_compression_algorithm": compression, "response_compression_algorithm": compression}
    result = infer(array, binary, request_id="7", parameters={"exact": True}, timeout=10**7, **options)
    assert result.as_numpy("probabilities").argmax(axis=1).tolist() == [5, 40]
    assert result.as_numpy("exact").tolist() == [True, True] and result.get_response()["id"] == "7"
    assert result.get_response()["parameters"] == {"ignored": "timeout"}


def test_a_timeout_is_no_deadline_and_the_id_is_in_the_status(infer, server):
    infer(PIXELS.astype(np.uint8), request_id="order 12", timeout=1000, query_params={"for": "a proxy"})
    [served] = wait_for(lambda: [each for each in server.status().recent if each.id == "order 12"])
    assert (served.deadline_ms, served.exact) == (None, 2)


def test_shared_memory_is_refused_by_name(infer, server):
    headers = {"authorization": f"Bearer {server.token}"}
    tensor = triton.InferInput("image", [1], "BYTES").set_shared_memory("region", 64)
    with pytest.raises(InferenceServerException, match="shared memory"):
        infer.client.infer(MODEL, [tensor], headers=headers)
    with pytest.raises(InferenceServerException, match="shared memory"):
        infer.client.unregister_system_shared_memory(headers=headers)


@pytest.mark.parametrize("binary", [True, False])
def test_the_classification_extension(infer, binary):
    wanted = triton.InferRequestedOutput("probabilities", binary, class_count=2)
    top = infer(PIXELS.astype(np.uint8), outputs=[wanted]).as_numpy("probabilities")
    assert top.shape == (2, 2) and ":40:colour 40" in str(top[1, 0])


@pytest.mark.parametrize(
    "array, options, status, cause",
    [
        (np.array([picture(1), b"notes"], object), {}, "400", "image 1: not a readable"),
        (np.array([picture(1)] * 41, object), {}, "413", "40 images"),
        (np.full((1, 3, SIDE, SIDE), np.nan, np.float32), {}, "400", "finite"),
        (PIXELS.astype(np.float32), {}, "400", "must be normalised"),
        (np.zeros((1, 3, 9, 9), np.uint8), {}, "400", "the shape must be"),
        (np.zeros(1, np.int64), {}, "400", "datatype"),
        (PIXELS.astype(np.uint8), {"parameters": {"deadline": 5}}, "400", "parameters.deadline"),
        (PIXELS.astype(np.uint8), {"sequence_id": 3}, "400", "parameters.sequence_id"),
        (PIXELS.astype(np.uint8), {"model": "other"}, "404", "no model"),
    ],
)
def test_errors_reach_the_client_as_text(infer, array, options, status, cause):
    with pytest.raises(InferenceServerException, match=cause) as raised:
        infer(array, **options)
    assert raised.value.status() == status


@pytest.mark.parametrize(
    "fields, status", [({"model_name": MODEL}, 200), ({"model_name": "other"}, 400), ({"model": MODEL}, 400)]
)
def test_no_field_of_the_body_is_ignored(server, fields, status):
    image = {
        "name": "image",
        "datatype": "BYTES",
        "shape": [1],
        "data": [base64.b64encode(picture(5)).decode()],
    }
    assert (
        server.http.post(f"/v2/models/{MODEL}/infer", json=fields | {"inputs": [image]}).status_code == status
    )


@pytest.mark.parametrize("binary", [True, False])
def test_the_requests_that_kserves_client_sends(server, binary):
    """They are those of kserve 0.21, which needs an older protobuf than we do, and so cannot be installed."""
    pixels = PIXELS.astype("<f4") / 255
    tensor, raw = {"name": "image", "shape": pixels.shape, "datatype": "FP32"}, b""
    if binary:
        tensor["parameters"], raw = {"binary_data_size": pixels.nbytes}, pixels.tobytes()
    else:
        tensor["data"] = pixels.ravel().tolist()
    head = json.dumps({"id": "7", "model_name": MODEL, "inputs": [tensor]}).encode()
    headers = {"content-type": "application/json"}
    if binary:
        headers = {
            "content-type": "application/octet-stream",
            "inference-header-content-length": str(len(head)),
        }

    assert server.http.get("/v2/health/ready").json()["ready"]
    assert server.http.get(f"/v2/models/{MODEL}/ready").json()["ready"]
    answer = server.http.post(f"/v2/models/{MODEL}/infer", content=head + raw, headers=headers).json()
    scores = answer["outputs"][0]
    assert (answer["id"], answer["model_name"], scores["datatype"]) == ("7", MODEL, "FP32")
    assert np.reshape(scores["data"], scores["shape"]).argmax(axis=1).tolist() == [5, 40]


@pytest.mark.parametrize(
    "body",
    [
        picture(5),
        len(picture(5)).to_bytes(4, "little") + picture(5),
        np.full((3, 32, 32), [[[32]], [[96]], [[96]]], np.uint8).tobytes(),
    ],
    ids=["file", "file after its length", "pixels"],
)
def test_a_raw_binary_request_has_no_json(server, body):
    header = "Inference-Header-Content-Length"
    response = server.http.post("/v2/models/tests.colours:model/infer", content=body, headers={header: "0"})
    assert np.frombuffer(response.content, "<f4", 64, int(response.headers[header])).argmax() == 5
