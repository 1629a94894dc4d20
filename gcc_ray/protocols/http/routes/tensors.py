"""The bodies of the Open Inference Protocol: JSON, followed by raw tensors if its binary extension is used."""

import gzip
import json
import zlib
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt, ValidationError

from gcc_ray.codes.base import Array
from gcc_ray.errors import RequestError, UnsupportedError
from gcc_ray.images.decoder import Source
from gcc_ray.images.files import has_image_signature
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.outputs import Urgency
from gcc_ray.outputs.classes import top_classes
from gcc_ray.protocols.http.base64_text import from_base64
from gcc_ray.protocols.http.json_parsing import parse_json
from gcc_ray.protocols.http.responses import JSON, Headers
from gcc_ray.protocols.http.routes.scales import pixels_of
from gcc_ray.protocols.http.uploads import check_count

HEADER_LENGTH = "Inference-Header-Content-Length"
NO_SHARED_MEMORY = "this service does not take tensors in shared memory; send them in the request"
# The most tensors that a request may name.
MOST_OUTPUTS = 64
# The protocol's names for NumPy's types.
DATATYPES = {"bool": "BOOL", "float16": "FP16", "float32": "FP32", "float64": "FP64"} | {
    f"{sign}int{bits}": f"{sign}int{bits}".upper() for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")


class _Parameters(_Strict):
    """Parameters that accept what other servers' clients add by themselves. The response names those as `ignored`."""

    content_type: Any = None

    @property
    def ignored(self) -> set[str]:
        return self.model_fields_set & {"content_type", "headers", "priority", "timeout"}


class _InputParameters(_Parameters):
    binary_data_size: NonNegativeInt | None = None


class _Input(_Strict):
    name: Literal["image"]
    datatype: Literal["BYTES", "FP32", "UINT8"]
    shape: list[PositiveInt] = Field(min_length=1, max_length=4)
    parameters: _InputParameters | None = None
    data: Any = None


class _OutputParameters(_Parameters):
    binary_data: bool | None = None
    classification: NonNegativeInt = 0


class Wanted(_Strict):
    name: str
    parameters: _OutputParameters | None = None


class Parameters(Urgency, _Parameters):
    binary_data_output: bool = False
    headers: Any = None
    priority: Any = None
    timeout: Any = None


class Inference(_Strict):
    id: str | None = None
    model_name: str | None = None
    model_version: str | None = None
    parameters: Parameters | None = None
    inputs: list[_Input] = Field(min_length=1, max_length=1)
    outputs: list[Wanted] | None = Field(None, max_length=MOST_OUTPUTS)

    @property
    def ignored(self) -> list[str]:
        given = [
            self.parameters,
            self.inputs[0].parameters,
            *(each.parameters for each in self.outputs or ()),
        ]
        return sorted({name for parameters in given if parameters for name in parameters.ignored})


def json_length(body: bytes, header_length: str | None) -> int:
    if header_length is None:
        return len(body)
    if not (header_length.isdecimal() and (length := int(header_length[:20])) <= len(body)):
        raise RequestError("Inference-Header-Content-Length must be a length within the body")
    return length


def parse_inference(
    body: bytes, header_length: str | None, preprocessing: Preprocessing, limit: int
) -> tuple[Inference, list[Source]]:
    """Parses a body into the request and its images.

    The request's `data` is dropped, since its millions of objects would take long to send or free.
    """
    if (split := json_length(body, header_length)) == 0 and body:
        return _raw(body, preprocessing, limit)
    try:
        inference = Inference.model_validate(parse_json(body[:split], 2**20, b'[{"'))
    except ValidationError as error:
        problem = error.errors()[0]
        if problem["loc"] and str(problem["loc"][-1]).startswith("shared_memory_"):
            raise UnsupportedError(NO_SHARED_MEMORY) from None
        raise RequestError(f"{'.'.join(map(str, problem['loc'])) or 'the body'}: {problem['msg']}") from None
    tensor, raw = inference.inputs[0], body[split:]
    check_count(tensor.shape[0], limit)
    size = tensor.parameters.binary_data_size if tensor.parameters else None
    if (size or 0) != len(raw):
        raise RequestError(f"binary_data_size is {size or 0}, and {len(raw)} bytes follow the JSON")
    if size is None and not isinstance(tensor.data, list):
        raise RequestError("the input needs a list as its data, or a binary_data_size")
    sources = _files(tensor, raw) if tensor.datatype == "BYTES" else _pixels(tensor, raw, preprocessing)
    tensor.data = None
    return inference, sources


def _raw(body: bytes, preprocessing: Preprocessing, limit: int) -> tuple[Inference, list[Source]]:
    """Parses Triton's request with no JSON: one file, which may follow its length, or pixels of the model's size."""
    file = body[4:] if int.from_bytes(body[:4], "little") == len(body) - 4 else body
    count, rest = divmod(len(body), prod(preprocessing.shape))
    pixels = not (rest or has_image_signature(file))
    tensor = _Input(name="image", datatype="UINT8", shape=[count, *preprocessing.shape] if pixels else [1])
    check_count(tensor.shape[0], limit)
    inference = Inference(inputs=[tensor], parameters=Parameters(binary_data_output=True), outputs=None)
    return inference, _pixels(tensor, body, preprocessing) if pixels else [file]


def _files(tensor: _Input, raw: bytes) -> list[Source]:
    """The files in a BYTES tensor.

    In JSON each is base64, and in binary it follows its length, a little-endian uint32.
    """
    count, files, at = tensor.shape[0], list[Source](), 0
    if prod(tensor.shape) != count:
        raise RequestError(f"BYTES must have the shape [n], not {tensor.shape}")
    if not raw:
        texts = [x[0] if isinstance(x, list) and len(x) == 1 else x for x in (tensor.data or [])[: count + 1]]
        if not all(isinstance(text, str) for text in texts):
            raise RequestError("in JSON, BYTES must be strings of base64")
        files = list(map(from_base64, texts))
    while at < len(raw) and len(files) < count:
        start, at = at + 4, at + 4 + int.from_bytes(raw[at : at + 4], "little")
        files.append(raw[start:at])
    if len(files) != count or at != len(raw):
        raise RequestError(f"the data does not hold the {count} files that the shape says")
    return files


def _pixels(tensor: _Input, raw: bytes, preprocessing: Preprocessing) -> list[Source]:
    """The images in a tensor of pixels.

    UINT8 is resized already. FP32 is normalised too, which is undone, since the workers normalise.
    """
    channels, height, width = preprocessing.shape
    if preprocessing.fit == "whole" and len(tensor.shape) == 4:
        height, width = tensor.shape[2:] if tensor.shape[1] == channels else tensor.shape[1:3]
    if tensor.shape[1:] not in ([channels, height, width], [height, width, channels]):
        raise RequestError(f"the shape must be [n, {channels}, {height}, {width}], not {tensor.shape}")
    dtype = np.dtype("<f4" if tensor.datatype == "FP32" else "u1")
    try:
        with np.errstate(all="ignore"):
            values = np.frombuffer(raw, dtype) if raw else np.array(tensor.data, np.float32)
        if values.ndim > 2 and values.shape[-3:] != tuple(tensor.shape[1:]):
            raise RequestError(
                f"the data is nested as {list(values.shape)}, and the shape says {tensor.shape}"
            )
        values = values.reshape(tensor.shape)
    except (ValueError, TypeError, OverflowError):
        raise RequestError(f"the data is not {tensor.datatype} numbers of the shape {tensor.shape}") from None
    if tensor.shape[1:] != [channels, height, width]:
        values = values.transpose(0, 3, 1, 2)
    with np.errstate(all="ignore"):
        if tensor.datatype == "FP32":
            values = pixels_of(values, preprocessing)
        elif not raw and not np.array_equal(values, values.astype(dtype)):
            raise RequestError("UINT8 must be whole numbers from 0 to 255")
    return list(np.ascontiguousarray(values, dtype))


def text_values(inference: Inference, tensors: Mapping[str, Array]) -> int:
    """How many values the response spells out."""
    count = 0
    for wanted in inference.outputs or ():
        values, top = tensors[wanted.name], wanted.parameters.classification if wanted.parameters else 0
        if top:
            count += min(top * len(values), values.size)
        elif not _binary(inference, wanted):
            count += values.size
    return count


def stacked(tensors: Sequence[Array], dtype: str) -> Array:
    """Several images' tensors as one batch. If their shapes differ, each is padded with zeros at its ends."""
    sides = [max(lengths) for lengths in zip(*(tensor.shape for tensor in tensors), strict=True)]
    batch = np.zeros((len(tensors), *sides), dtype)
    for at, tensor in enumerate(tensors):
        batch[at, ...][tuple(slice(side) for side in tensor.shape)] = tensor
    return batch


def render_inference(
    inference: Inference,
    model: str,
    tensors: Mapping[str, Array],
    labels: Sequence[str],
    exact: bool,
    late: bool,
    accepted: str,
) -> tuple[bytes, Headers]:
    """Writes the response's body and headers, compressed if one of the `accepted` encodings allows."""
    outputs, raw = [], b""
    for wanted in inference.outputs or ():
        options = wanted.parameters or _OutputParameters()
        values = tensors[wanted.name]
        datatype, data = DATATYPES[values.dtype.name], values.tobytes()
        if options.classification and wanted.name == "probabilities" and values.shape[1:] == (len(labels),):
            top = [
                [f"{row[i]:f}:{i}:{labels[i]}" for i in top_classes(row, options.classification)]
                for row in values
            ]
            values, datatype = np.array(top, object), "BYTES"
            data = b"".join(len(text).to_bytes(4, "little") + text for text in map(str.encode, values.flat))
        output: dict[str, Any] = {"name": wanted.name, "datatype": datatype, "shape": values.shape}
        if _binary(inference, wanted):
            output["parameters"], raw = {"binary_data_size": len(data)}, raw + data
        else:
            output["data"] = values.ravel().tolist()
        outputs.append(output)
    head: dict[str, Any] = {"model_name": model, "model_version": inference.model_version}
    if inference.id is not None:
        head["id"] = inference.id
    parameters: dict[str, Any] = {}
    if ignored := inference.ignored:
        parameters["ignored"] = ", ".join(ignored)
    if late:
        parameters["late"] = True
    if not exact and all(output["name"] != "exact" for output in outputs):
        parameters["exact"] = False
    if parameters:
        head["parameters"] = parameters
    head["outputs"] = outputs
    return _response(json.dumps(head).encode(), raw, accepted)


def _binary(inference: Inference, wanted: Wanted) -> bool:
    if wanted.parameters and wanted.parameters.binary_data is not None:
        return wanted.parameters.binary_data
    return bool(inference.parameters and inference.parameters.binary_data_output)


def _response(head: bytes, raw: bytes, accepted: str) -> tuple[bytes, Headers]:
    body, headers = head + raw, [JSON]
    if raw:
        length = HEADER_LENGTH.lower().encode(), b"%d" % len(head)
        headers = [(b"content-type", b"application/octet-stream"), length]
    encodings = [encoding.strip() for encoding in accepted.lower().split(",")]
    if "gzip" in encodings:
        return gzip.compress(body, 1), [*headers, (b"content-encoding", b"gzip")]
    if "deflate" in encodings:
        return zlib.compress(body, 1), [*headers, (b"content-encoding", b"deflate")]
    return body, headers
