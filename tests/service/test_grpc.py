"""The Open Inference Protocol over gRPC, through Triton's client."""

from secrets import token_hex

import grpc
import numpy as np
import pytest
import tritonclient.grpc as triton
from tritonclient.grpc import service_pb2, service_pb2_grpc

from benchmarks.servers import wait_for
from tests.colours import LEVELS, SIDE, picture

MODEL, TOKEN = "tests.colours:model", {"authorization": "Bearer s3cret"}


@pytest.fixture
def client(server):
    with triton.InferenceServerClient(server.grpc) as client:
        yield client


def files(*contents):
    return [
        triton.InferInput("image", [len(contents)], "BYTES").set_data_from_numpy(np.array(contents, object))
    ]


def recent(server, name):
    return wait_for(lambda: next((each for each in server.status().recent if each.id == name), None))


def test_health_is_open_and_the_metadata_is_that_of_http(server, client):
    assert client.is_server_live() and client.is_server_ready()
    assert client.is_model_ready(MODEL, headers=TOKEN) and not client.is_model_ready("absent", headers=TOKEN)
    metadata = client.get_model_metadata(MODEL, "1", headers=TOKEN)
    outputs = [
        {"name": each.name, "datatype": each.datatype, "shape": list(each.shape)} for each in metadata.outputs
    ]
    assert outputs == server.http.get(f"/v2/models/{MODEL}").json()["outputs"]
    assert list(client.get_model_config(f"{MODEL}-pixels", headers=TOKEN).config.input[0].dims) == [
        3,
        SIDE,
        SIDE,
    ]
    assert client.get_server_metadata(headers=TOKEN).name == "gcc-ray"
    assert [each.name for each in client.get_model_repository_index(headers=TOKEN).models] == [
        MODEL,
        f"{MODEL}-pixels",
    ]
    assert len(client.get_inference_statistics(headers=TOKEN).model_stats) == 2


def test_files_and_pixels_are_classified(server, client):
    result = client.infer(MODEL, files(picture(3), picture(9)), request_id="r", headers=TOKEN)
    assert result.as_numpy("probabilities").argmax(1).tolist() == [3, 9] and result.as_numpy("exact").all()
    assert (result.get_response().id, result.get_response().model_version) == (
        "r",
        server.status().model_version,
    )
    pixels = np.broadcast_to(LEVELS[7, :, None, None], (1, 3, SIDE, SIDE)).astype(np.uint8)
    image = triton.InferInput("image", pixels.shape, "UINT8").set_data_from_numpy(pixels)
    best = triton.InferRequestedOutput("probabilities", class_count=1)
    assert (
        client.infer(MODEL, [image], outputs=[best], headers=TOKEN)
        .as_numpy("probabilities")[0, 0]
        .endswith(b":7:colour 7")
    )


def test_typed_contents_work_and_the_metadata_says_where_the_time_went(server):
    request = service_pb2.ModelInferRequest(model_name=MODEL)
    request.inputs.add(name="image", datatype="BYTES", shape=[1]).contents.bytes_contents.append(picture(5))
    with grpc.insecure_channel(server.grpc) as channel:
        response, call = service_pb2_grpc.GRPCInferenceServiceStub(channel).ModelInfer.with_call(
            request, metadata=[*TOKEN.items()]
        )
    assert np.frombuffer(response.raw_output_contents[0], "<f4").argmax() == 5
    assert "model;dur=" in dict(call.trailing_metadata())["server-timing"]


@pytest.mark.parametrize(
    "parameters, least, most", [(None, 5000, 20_010), ({"deadline_ms": 4000}, 4000, 4000)]
)
def test_the_calls_deadline_is_the_requests_unless_a_parameter_says_otherwise(
    server, client, parameters, least, most
):
    headers = TOKEN | {"x-request-id": (name := token_hex(8))}
    client.infer(MODEL, files(picture(1)), client_timeout=20, parameters=parameters, headers=headers)
    assert least <= recent(server, name).deadline_ms <= most + 100 * (not parameters)


def test_a_cancelled_call_is_dropped(server, client):
    headers = TOKEN | {"x-request-id": (name := token_hex(8))}
    many = files(*(picture(index) for index in range(40)))
    call = client.async_infer(MODEL, many, lambda result, error: None, headers=headers)
    wait_for(lambda: any(each.requests_in_flight for each in server.status().coordinators))
    call.cancel()
    assert recent(server, name).status == 499


@pytest.mark.parametrize(
    "arguments, code, told",
    [
        ({"headers": {}}, "UNAUTHENTICATED", "token"),
        ({"headers": {"authorization": "Bearer l00k"}}, "PERMISSION_DENIED", "role monitor"),
        ({"model_name": "absent"}, "NOT_FOUND", "there is no model"),
        ({"model_version": "0123456789ab"}, "NOT_FOUND", "there is no model"),
        ({"inputs": files(picture(1), b"junk")}, "INVALID_ARGUMENT", "image 1"),
        ({"inputs": files(picture(1)) * 2}, "INVALID_ARGUMENT", "one input"),
        ({"parameters": {"dedline_ms": 5}}, "INVALID_ARGUMENT", "dedline_ms"),
        ({"inputs": files(*[picture(1)] * 41)}, "RESOURCE_EXHAUSTED", "at most 40"),
        ({"inputs": files(bytes(9 * 2**19))}, "RESOURCE_EXHAUSTED", "at most 4 MiB"),
        ({"inputs": files(bytes(2**23))}, "RESOURCE_EXHAUSTED", "larger than max"),
    ],
)
def test_errors_are_those_of_http(client, arguments, code, told):
    with pytest.raises(triton.InferenceServerException, match=told) as raised:
        client.infer(**{"model_name": MODEL, "inputs": files(picture(1)), "headers": TOKEN} | arguments)
    assert raised.value.status() == f"StatusCode.{code}"
