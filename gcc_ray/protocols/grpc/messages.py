"""Turns the protocol's gRPC messages for inference into its HTTP bodies, and back."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from tritonclient.grpc import service_pb2

from gcc_ray.errors import RequestError, UnsupportedError
from gcc_ray.protocols.grpc.fields import check_outputs
from gcc_ray.protocols.http.routes.tensors import NO_SHARED_MEMORY

# The field that holds each type's values, unless they are raw.
CONTENTS = {"BYTES": "bytes_contents", "FP32": "fp32_contents", "UINT8": "uint_contents"}
# The bytes that are copied at a time, between which other threads can run.
PIECE = 2**20


def http_body(request: Any, raws: Sequence[memoryview] = ()) -> list[bytes]:
    """The JSON of a ModelInferRequest, and then the pieces of its raw tensor.

    `raws` are its raw_input_contents, if those have been taken out of it.
    """
    contents = raws or request.raw_input_contents
    if len(request.inputs) != 1 or len(contents) > 1:
        raise RequestError("the request must have one input, named image")
    check_outputs(len(request.outputs))
    [tensor] = request.inputs
    if "shared_memory_region" in tensor.parameters:
        raise UnsupportedError(NO_SHARED_MEMORY)
    if contents and tensor.contents.ListFields():
        raise RequestError("the input has both contents and raw_input_contents; keep one of the two")
    raw = contents[0] if contents else _raw(tensor)
    image = {"name": tensor.name, "datatype": tensor.datatype, "shape": list(tensor.shape)}
    head = {
        "parameters": _parameters(request) | {"binary_data_output": True},
        "inputs": [image | {"parameters": _parameters(tensor) | {"binary_data_size": len(raw)}}],
        "outputs": [
            {"name": output.name, "parameters": _parameters(output) | {"binary_data": True}}
            for output in request.outputs
        ],
    }
    pieces = [bytes(raw[at : at + PIECE]) for at in range(0, len(raw), PIECE)]
    return [json.dumps(head | ({"id": request.id} if request.id else {})).encode(), *pieces]


def infer_response(head: bytes, raw: bytes) -> Any:
    """The ModelInferResponse for an HTTP response whose outputs are all `raw`."""
    answer, at = json.loads(head), 0
    response = service_pb2.ModelInferResponse(
        model_name=answer["model_name"], model_version=answer["model_version"], id=answer.get("id", "")
    )
    for name, value in answer.get("parameters", {}).items():
        setattr(response.parameters[name], "bool_param" if isinstance(value, bool) else "string_param", value)
    for output in answer["outputs"]:
        response.outputs.add(name=output["name"], datatype=output["datatype"], shape=output["shape"])
        start, at = at, at + output["parameters"]["binary_data_size"]
        response.raw_output_contents.append(raw[start:at])
    return response


def _parameters(message: Any) -> dict[str, Any]:
    return {
        name: getattr(value, kind) if (kind := value.WhichOneof("parameter_choice")) else None
        for name, value in message.parameters.items()
    }


def _raw(tensor: Any) -> bytes:
    field = CONTENTS.get(tensor.datatype)
    if not field or [each.name for each, _ in tensor.contents.ListFields()] != [field]:
        known = ", ".join(f"{datatype} in {name}" for datatype, name in CONTENTS.items())
        raise RequestError(f"the input needs raw_input_contents, or else {known}")
    values = getattr(tensor.contents, field)
    if tensor.datatype == "BYTES":
        return b"".join(part for file in values for part in (len(file).to_bytes(4, "little"), file))
    array = np.array(values, "<f4" if tensor.datatype == "FP32" else np.uint32)
    if tensor.datatype == "UINT8" and array.max() > 255:
        raise RequestError("UINT8 must be whole numbers from 0 to 255")
    return (array if tensor.datatype == "FP32" else array.astype(np.uint8)).tobytes()
