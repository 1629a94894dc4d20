"""The routes of the Open Inference Protocol, which Triton's and KServe's clients speak."""

from collections.abc import Sequence
from importlib.metadata import version
from time import monotonic
from urllib.parse import parse_qsl

import numpy as np
from fastapi import APIRouter, FastAPI, Request

from gcc_ray.cell.cell import Cell
from gcc_ray.codes.base import Array
from gcc_ray.errors import TooLargeError, UnsupportedError
from gcc_ray.images.decoder import Source
from gcc_ray.models.card import ModelCard
from gcc_ray.outputs import Answer, Output, Urgency
from gcc_ray.outputs.generic import GiveTensors, offered_tensors
from gcc_ray.protocols.http.answers import all_answered
from gcc_ray.protocols.http.endpoints import SMALL_BODY, CurrentEndpoints, Endpoint, Endpoints
from gcc_ray.protocols.http.exchange import Exchange, usable_id
from gcc_ray.protocols.http.json_parsing import parse_json, unique
from gcc_ray.protocols.http.parameters import ModelQuery, parse_query, with_query
from gcc_ray.protocols.http.responses import path_of
from gcc_ray.protocols.http.routes.repository import PIXELS, Json, Signature, main_outputs
from gcc_ray.protocols.http.routes.tensors import (
    HEADER_LENGTH,
    NO_SHARED_MEMORY,
    Inference,
    Wanted,
    json_length,
    parse_inference,
    render_inference,
    stacked,
    text_values,
)
from gcc_ray.protocols.http.routing import EXAMPLE_IMAGE, FILE, ModelRoutes, json_body
from gcc_ray.protocols.http.uploads import HEAVY_FILES, one_model

OPEN_INFERENCE = "Open Inference Protocol"
# The version that the protocol's metadata lists. It stands for whichever is being served.
ANY_VERSION = "1"
# JSON of fewer bytes is parsed on the event loop.
SMALL_JSON = 2**16
# JSON of more bytes is parsed in a process, and any between the two in a thread.
HEAVY_JSON = 2**18
# A response of up to this many scores is written on the event loop.
FEW_VALUES = 2000
# One with more scores than this as text is written in a process, and any other in a thread.
MANY_VALUES = 8000


router = APIRouter(
    prefix="/v2", tags=[OPEN_INFERENCE], responses={status: {} for status in (400, 401, 404, 413, 503)}
)


def _all_signatures(endpoints: Endpoints) -> list[tuple[Cell, Signature]]:
    return [
        (endpoint.gateway.cell, signature) for endpoint in endpoints for signature in _signatures(endpoint)
    ]


@router.get("")
@router.get("/", include_in_schema=False)
async def server() -> Json:
    return {
        "name": "gcc-ray",
        "version": version("gcc-ray"),
        "extensions": ["binary_tensor_data", "classification", "model_configuration", "statistics"],
    }


@router.post("/repository/index")
async def index(endpoints: CurrentEndpoints, request: Request) -> list[Json]:
    async with endpoints.unnamed.bodies.read(request.scope["exchange"]) as body:
        if len(body) > SMALL_JSON:
            raise TooLargeError(f"this route takes at most {SMALL_JSON} bytes")
        asked = parse_json(body, 100) if body.strip() else {}
    only_ready = isinstance(asked, dict) and bool(asked.get("ready"))
    return [
        {"name": signature.name, "version": "1"}
        | ({"state": "UNAVAILABLE", "reason": cell.cause} if cell.cause else {"state": "READY"})
        for cell, signature in _all_signatures(endpoints)
        if not (cell.cause and only_ready)
    ]


@router.get("/models/stats")
async def all_statistics(endpoints: CurrentEndpoints) -> Json:
    return {
        "model_stats": [
            signature.statistics(await cell.snapshots()) for cell, signature in _all_signatures(endpoints)
        ]
    }


@router.get("/models/{name:path}/stats")
async def statistics(endpoints: CurrentEndpoints, name: str) -> Json:
    endpoint, signature = _find(endpoints, name)
    return {"model_stats": [signature.statistics(await endpoint.gateway.cell.snapshots())]}


@router.get("/models/{name:path}/ready")
@router.head("/models/{name:path}/ready", include_in_schema=False)
async def ready(endpoints: CurrentEndpoints, name: str) -> Json:
    endpoint, signature = _find(endpoints, name)
    endpoint.gateway.card()
    return {"name": signature.name, "ready": True}


@router.get("/models/{name:path}/config")
async def config(endpoints: CurrentEndpoints, name: str) -> Json:
    endpoint, signature = _find(endpoints, name)
    return signature.config(endpoint.gateway.card(), endpoint.gateway.settings.max_images)


@router.get("/models/{name:path}")
async def metadata(endpoints: CurrentEndpoints, name: str) -> Json:
    endpoint, signature = _find(endpoints, name)
    return signature.metadata(endpoint.gateway.card())


@router.api_route("/systemsharedmemory/{rest:path}", methods=["GET", "POST"], include_in_schema=False)
@router.api_route("/cudasharedmemory/{rest:path}", methods=["GET", "POST"], include_in_schema=False)
async def shared_memory() -> None:
    raise UnsupportedError(NO_SHARED_MEMORY)


def add_routes(api: FastAPI, routes: ModelRoutes) -> None:
    api.include_router(router)
    example = {
        "inputs": [{"name": "image", "datatype": "BYTES", "shape": [1], "data": [EXAMPLE_IMAGE]}],
        "outputs": [{"name": "probabilities", "parameters": {"classification": 3}}, {"name": "exact"}],
    }
    routes.post("/v2/models/{name:path}/infer", infer, json_body(example) | FILE)


async def infer(endpoints: Endpoints, exchange: Exchange) -> None:
    """Runs the model by the Open Inference Protocol, from `image` to the tensors that its metadata lists."""
    # The gRPC server passes on a message that it has refused, so that this is recorded like any other error.
    if refusal := exchange.scope.get("refusal"):
        raise refusal
    name = path_of(exchange.scope).removeprefix("/v2/models/").removesuffix("/infer")
    endpoint, signature = _find(endpoints, name)
    gateway = endpoint.admit(exchange).gateway
    card = gateway.card()
    async with endpoint.bodies.read(exchange) as body:
        inference, sources = await _parse(endpoint, card, exchange, body)
        if inference.id and not exchange.header(b"x-request-id"):
            exchange.id = usable_id(inference.id)
        one_model(signature.name, inference.model_name or None)
        if inference.model_version:
            _find(endpoints, f"{signature.name}/versions/{inference.model_version}")
        elif name == f"{signature.name}/versions/{ANY_VERSION}":
            inference.model_version = ANY_VERSION
        else:
            inference.model_version = gateway.cell.version
        urgency = inference.parameters or Urgency()
        if query := _own_query(exchange.scope["query_string"]):
            one_model(signature.name, query.model)
            urgency = with_query(urgency, query)
        if not inference.outputs:
            inference.outputs = [Wanted(name=name) for name in main_outputs(card)]
            if not signature.pixels and "exact" not in main_outputs(card):
                inference.outputs.append(Wanted(name="exact"))
        names = [wanted.name for wanted in inference.outputs]
        unique([(name, None) for name in names])
        if "exact" not in names and not urgency.agreement and (signature.pixels or "embedding" in names):
            urgency.exact = True  # These callers would not see that an answer was recovered.
        if "exact" not in offered_tensors(card.outputs):  # It is then the mark, and none of the model's own.
            names = [name for name in names if name != "exact"]
        result = await gateway.answer(GiveTensors(names), sources, urgency, exchange.timeline)
    began, answers = monotonic(), all_answered(result.outcomes)
    exact = np.array([answer.exact for answer in answers])
    tensors = {"exact": exact} | _batched(result.output, answers, names)
    encodings = exchange.header(b"accept-encoding") or ""
    answer = inference, signature.name, tensors, card.labels, bool(exact.all()), result.late, encodings
    if sum(tensor.size for tensor in tensors.values()) <= FEW_VALUES:
        await exchange.respond(*render_inference(*answer))
    else:
        heavy = text_values(inference, tensors) > MANY_VALUES
        await exchange.respond(*await endpoint.offloader.run(heavy, render_inference, *answer))
    gateway.cell.margin.wrote(len(exact), monotonic() - began)


def _batched(output: Output, answers: Sequence[Answer], names: Sequence[str]) -> dict[str, Array]:
    """The tensors of those names, with the images along their first axis."""
    each = [output.tensors_of(answer) for answer in answers]
    return {
        name: stacked([tensors[name] for tensors in each], dtype)
        for name, dtype, _ in output.tensors
        if name in names
    }


async def _parse(
    endpoint: Endpoint, card: ModelCard, exchange: Exchange, body: bytes
) -> tuple[Inference, list[Source]]:
    """Parses a body on the event loop, in a thread or in a process, by how long that will take."""
    header_length = exchange.header(HEADER_LENGTH.lower().encode())
    given = body, header_length, card.preprocessing, endpoint.gateway.settings.max_images
    # JSON takes far longer for its size than raw tensors do. With four digits, there is under 10 kB of it.
    mostly_raw = header_length is not None and len(header_length) <= 4
    if len(body) < (SMALL_BODY if mostly_raw else SMALL_JSON):
        return parse_inference(*given)
    heavy = json_length(body, header_length) > HEAVY_JSON or len(body) > HEAVY_FILES
    return await endpoint.offloader.run(heavy, parse_inference, *given)


def _own_query(query: bytes) -> ModelQuery | None:
    """Parses a query that has any of our parameters. The protocol's clients may send one that is for a proxy."""
    given = unique(parse_qsl(query.decode("latin-1"), keep_blank_values=True))
    if given.keys().isdisjoint(ModelQuery.model_fields):
        return None
    return parse_query(ModelQuery, query)


def _signatures(endpoint: Endpoint) -> tuple[Signature, Signature]:
    return Signature(endpoint.name, False), Signature(endpoint.name + PIXELS, True)


def _find(endpoints: Endpoints, name: str) -> tuple[Endpoint, Signature]:
    """Finds a model and its signature by name. A name may hold slashes, so the version is part of the same path."""
    for endpoint in endpoints:
        for signature in _signatures(endpoint):
            versions = ANY_VERSION, endpoint.gateway.cell.version
            if name in (signature.name, *(f"{signature.name}/versions/{each}" for each in versions if each)):
                return endpoint, signature
    raise endpoints.unknown(name)
