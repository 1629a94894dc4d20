"""Our own routes for images: POST /v1/classify, /v1/embed, /v1/predict and /v1/detect. They take the same bodies."""

from collections.abc import Sequence
from typing import Any

from gcc_ray.errors import GCCRayError, TimedOutError
from gcc_ray.outputs.answer import Outcome
from gcc_ray.protocols.http.answers import render_answers
from gcc_ray.protocols.http.endpoints import SMALL_BODY, Endpoints
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.protocols.http.parameters import parse_query
from gcc_ray.protocols.http.routes.queries import (
    ClassifyQuery,
    DetectQuery,
    EmbedQuery,
    PredictQuery,
    RouteQuery,
)
from gcc_ray.protocols.http.routing import EXAMPLE_IMAGE, FILE, ModelRoutes
from gcc_ray.protocols.http.uploads import check_count, heavy_uploads, one_model, parse_uploads
from gcc_ray.wire import Classification, Embeddings


def _images(item: dict[str, str]) -> dict[str, Any]:
    images = {"type": "array", "items": {"type": "string", "example": EXAMPLE_IMAGE, **item}, "minItems": 1}
    return {"schema": {"type": "object", "properties": {"images": images}, "required": ["images"]}}


# The body is parsed by hand, since its kind is told from its content, so it is described by hand too.
BODY = {
    "multipart/form-data": _images({"format": "binary"}),
    "application/json": _images({"description": "base64, or a data URL"}),
    **FILE,
}


def add_routes(routes: ModelRoutes) -> None:
    routes.post("/v1/classify", classify, BODY, ClassifyQuery, Classification)
    routes.post("/v1/embed", embed, BODY, EmbedQuery, Embeddings)
    routes.post("/v1/predict", predict, BODY, PredictQuery, Classification)
    routes.post("/v1/detect", detect, BODY, DetectQuery, Classification)


async def classify(endpoints: Endpoints, exchange: Exchange) -> None:
    """Classifies images, and answers in the order sent. An unreadable one gets its own error."""
    await _answer(ClassifyQuery, endpoints, exchange)


async def embed(endpoints: Endpoints, exchange: Exchange) -> None:
    """Gives each image's vector, or its error. They are exact unless the request has a `deadline_ms`."""
    await _answer(EmbedQuery, endpoints, exchange)


async def predict(endpoints: Endpoints, exchange: Exchange) -> None:
    """Gives each image's `output`: what the model's postprocess makes of it, or else the model's named outputs."""
    await _answer(PredictQuery, endpoints, exchange)


async def detect(endpoints: Endpoints, exchange: Exchange) -> None:
    """Gives each image's `objects` from the best down, with their boxes in the upright photo's pixels."""
    await _answer(DetectQuery, endpoints, exchange)


async def _answer(kind: type[RouteQuery], endpoints: Endpoints, exchange: Exchange) -> None:
    """Reads the body, finds the model that it or the query names, and has that answer.

    The body counts against the memory for bodies until the answers are there.
    """
    query = parse_query(kind, exchange.scope["query_string"])
    named = query.model
    candidates = [endpoints.find(named)] if named is not None else list(endpoints) or [endpoints.first]
    reader = candidates[0].admit(exchange) if len(candidates) == 1 else endpoints.unnamed
    async with reader.bodies.read(exchange) as body:
        most = max(each.gateway.settings.max_images for each in candidates)
        given = body, exchange.header(b"content-type") or "", most
        if len(body) < SMALL_BODY:
            form = parse_uploads(*given)
        else:
            form = await reader.offloader.run(heavy_uploads(body), parse_uploads, *given)
        endpoint = endpoints.find(one_model(named, form.model))
        if len(candidates) > 1:
            endpoint.admit(exchange)
        check_count(len(form), endpoint.gateway.settings.max_images)
        result = await endpoint.gateway.answer(query.ask(form), form.files, query, exchange.timeline)
    names, report = [upload.name for upload in form], query.report(result.output)
    _raise_if_all_failed(names, result.outcomes)
    answers = endpoint.heading, query.key, names, result.outcomes, result.late, report
    await endpoint.respond(exchange, result.outcomes, report, render_answers, *answers)


def _raise_if_all_failed(names: Sequence[str], outcomes: Sequence[Outcome]) -> None:
    errors = []
    for name, outcome in zip(names, outcomes, strict=True):
        if not isinstance(outcome, GCCRayError):
            return
        errors.append(type(outcome)(f"{name}: {outcome}"))
    raise next((error for error in errors if isinstance(error, TimedOutError)), errors[0])
