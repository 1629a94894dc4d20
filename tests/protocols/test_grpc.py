"""The Open Inference Protocol over gRPC, through Triton's client."""

import asyncio
import os
import socket
from functools import partial
from queue import Queue
from secrets import token_hex

import grpc
import numpy as np
import psutil
import pytest
import tritonclient.grpc as triton
from tritonclient.grpc import service_pb2, service_pb2_grpc

from benchmarks.servers import free_port, wait_for
from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError, OverloadedError
from gcc_ray.protocols.grpc.intake import Intake
from gcc_ray.protocols.grpc.server import PATHS, REFUSED, SERVICE, GrpcServer
from gcc_ray.scheduling import ANYONE, Caller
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


@pytest.mark.parametrize("raw", [True, False])
def test_a_large_message_arrives_whole(server, raw):
    contents, request = [picture(5, (700, 700)), picture(9, (700, 700))], service_pb2.ModelInferRequest()
    tensor = request.inputs.add(name="image", datatype="BYTES", shape=[2])
    if raw:
        request.raw_input_contents.append(
            b"".join(len(file).to_bytes(4, "little") + file for file in contents)
        )
    else:
        tensor.contents.bytes_contents.extend(contents)
    # Fields may come in any order, so the model's name comes after the tensor here.
    message = (
        request.SerializeToString() + service_pb2.ModelInferRequest(model_name=MODEL).SerializeToString()
    )
    assert len(message) > 2**20
    with grpc.insecure_channel(server.grpc) as channel:
        infer = partial(channel.unary_unary(f"/{SERVICE}/ModelInfer"), metadata=[*TOKEN.items()])
        scores = service_pb2.ModelInferResponse.FromString(infer(message)).raw_output_contents[0]
        with pytest.raises(grpc.RpcError, match="not valid protobuf"):
            infer(message[:-100])
    assert np.frombuffer(scores, "<f4").reshape(2, -1).argmax(1).tolist() == [5, 9]


def test_typed_contents_work_and_the_metadata_says_where_the_time_went(server):
    request = service_pb2.ModelInferRequest(model_name=MODEL)
    request.inputs.add(name="image", datatype="BYTES", shape=[1]).contents.bytes_contents.append(picture(5))
    with grpc.insecure_channel(server.grpc) as channel:
        response, call = service_pb2_grpc.GRPCInferenceServiceStub(channel).ModelInfer.with_call(
            request, metadata=[*TOKEN.items()]
        )
    assert np.frombuffer(response.raw_output_contents[0], "<f4").argmax() == 5
    assert "model;dur=" in dict(call.trailing_metadata())["server-timing"]


@pytest.mark.parametrize("parameters, deadline_ms", [(None, None), ({"deadline_ms": 4000}, 4000)])
def test_only_a_parameter_gives_a_request_a_deadline(server, client, parameters, deadline_ms):
    name = token_hex(8)
    client.infer(
        MODEL, files(picture(1)), request_id=name, client_timeout=20, parameters=parameters, headers=TOKEN
    )
    assert recent(server, name).deadline_ms == deadline_ms


def test_a_calls_own_timeout_cancels_it(server, client):
    many = files(*(picture(index) for index in range(40)))  # They take the two workers 0.4 s at least.
    with pytest.raises(triton.InferenceServerException, match="DEADLINE_EXCEEDED"):
        client.infer(MODEL, many, request_id=(name := token_hex(8)), client_timeout=0.3, headers=TOKEN)
    assert (recent(server, name).status, recent(server, name).recovered) == (499, 0)


@pytest.mark.parametrize("inputs", [files(b"junk"), files(picture(1)) * 2], ids=["image", "message"])
def test_a_refused_calls_id_is_in_the_log_and_the_status(server, client, inputs):
    name = token_hex(8)
    with pytest.raises(triton.InferenceServerException, match="INVALID_ARGUMENT"):
        client.infer(MODEL, inputs, request_id=f"{name} é\n", headers=TOKEN)
    assert recent(server, rf"{name} \xe9\n").status == 400
    wait_for(lambda: name in server.log)


def test_streams_and_shared_memory_are_refused_by_name(client):
    errors = Queue()
    client.start_stream(lambda result, error: errors.put(error), headers=TOKEN)
    assert "no streaming" in str(errors.get(timeout=60))
    client.stop_stream()
    shared = triton.InferInput("image", [1], "BYTES").set_shared_memory("region", 64)
    for call in (
        client.unregister_system_shared_memory,
        client.get_cuda_shared_memory_status,
        partial(client.infer, MODEL, [shared]),
    ):
        with pytest.raises(triton.InferenceServerException, match="tensors in shared memory"):
            call(headers=TOKEN)


def test_every_method_of_the_protocol_is_served_or_refused():
    methods = service_pb2.DESCRIPTOR.services_by_name["GRPCInferenceService"].methods_by_name
    assert set(methods) == {*PATHS, *REFUSED}


def test_a_port_that_another_server_offers_to_share_is_refused():
    with socket.create_server(("127.0.0.1", port := free_port()), reuse_port=True):

        async def start():
            await GrpcServer(None, None, "127.0.0.1", Settings(grpc_port=port)).start()

        with pytest.raises(ConfigError, match=rf"pid {os.getpid()}\) listens there.*another --grpc-port"):
            asyncio.run(start())


def test_the_cells_of_one_service_share_the_port(server):
    def listening():
        port = int(server.grpc.partition(":")[2])
        sockets = psutil.net_connections("tcp")
        return {each.pid for each in sockets if each.status == psutil.CONN_LISTEN and each.laddr.port == port}

    wait_for(lambda: len(listening()) == 3)
    assert listening() == {cell.pid for cell in server.status().cells}


def test_slow_messages_take_only_a_part_of_the_room_and_keep_no_other_out():
    async def play():
        intake, arrived = Intake(64 * 2**20, 60), asyncio.Event()
        slow = [asyncio.create_task(intake.take(arrived.wait, ANYONE)) for _ in range(8)]
        await asyncio.sleep(0)
        quick = await intake.take(partial(asyncio.sleep, 0, "quick"), ANYONE)
        await asyncio.wait(slow[6:])
        arrived.set()
        return quick, await asyncio.gather(*slow, return_exceptions=True)

    quick, slow = asyncio.run(play())
    assert quick == "quick" and list(map(type, slow)) == [bool] * 6 + [OverloadedError] * 2


def test_a_token_whose_calls_fill_the_intake_keeps_no_other_out():
    async def play():
        intake, order = Intake(64 * 2**20, 60), []

        async def read(name):
            order.append(name)

        names = ["flood"] * 600 + ["modest"]
        calls = (intake.take(partial(read, name), Caller(name)) for name in names)
        return order, await asyncio.gather(*calls, return_exceptions=True)

    order, (*flood, modest) = asyncio.run(play())
    assert isinstance(flood[-1], OverloadedError) and modest is None and order.index("modest") < 6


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
        ({"outputs": [triton.InferRequestedOutput("exact")] * 65}, "INVALID_ARGUMENT", "at most 64 outputs"),
        ({"outputs": [triton.InferRequestedOutput("exact")] * 2}, "INVALID_ARGUMENT", "more than once"),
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
