"""Our own routes for images: POST /v1/classify, /v1/embed, /v1/predict and /v1/detect. They take the same bodies."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, Any, Literal

from pydantic import Field

from gcc_ray.cell import tasks
from gcc_ray.cell.gateway import Result
from gcc_ray.errors import GCCRayError, ParameterError, TimedOutError
from gcc_ray.outputs import Output, Vectors
from gcc_ray.outputs.objects import THRESHOLD
from gcc_ray.protocols.http.answers import render_answers
from gcc_ray.protocols.http.endpoints import SMALL_BODY, Endpoint, Endpoints
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.protocols.http.parameters import ModelQuery, Truncate, parse_parameters, parse_query
from gcc_ray.protocols.http.routing import EXAMPLE_IMAGE, FILE, ModelRoutes
from gcc_ray.protocols.http.uploads import Form, check_count, heavy_uploads, one_model, parse_uploads
from gcc_ray.wire import Classification, Embeddings


class EmbedQuery(ModelQuery):
    encoding_format: Literal["float", "base64"] = "float"
    normalize: Annotated[bool, Field(description="Scale each vector to a length of 1.")] = False

    def vectors(self, dimensions: int) -> Vectors:
        return Vectors(dimensions, self.encoding_format == "base64", self.normalize)


class ClassifyQuery(EmbedQuery):
    top_k: Annotated[int, Field(ge=1, description="How many classes to give for each image.")] = 5
    labels: Annotated[list[str], Field(description="Zero-shot classes: repeat it, or use commas.")] = []  # noqa: RUF012
    template: Annotated[str | None, Field(description="The sentence in whose {} each label is put.")] = None
    activation: Annotated[
        Literal["softmax", "sigmoid", "none"] | None,
        Field(description="none gives a zero-shot model's cosines."),
    ] = None
    embedding: Annotated[
        bool, Field(description="Give each image's vector too. The answers are then exact.")
    ] = False
    truncate: Truncate = False


class PredictQuery(ModelQuery):
    parameters: Annotated[str | None, Field(description="A JSON object for the model's postprocess.")] = None


class DetectQuery(PredictQuery):
    threshold: Annotated[
        float | None,
        Field(ge=0, le=1, description=f"The score that an object must exceed. Unset, it is {THRESHOLD}."),
    ] = None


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
    query = parse_query(ClassifyQuery, exchange.scope["query_string"])
    if not query.embedding and (query.normalize or query.encoding_format != "float"):
        raise ParameterError(
            "encoding_format and normalize are for vectors; add embedding=true, or drop them"
        )
    async with _received(endpoints, exchange, query.model) as (endpoint, form):
        _refuse_parameters(form)
        if form.labels and query.labels:
            raise ParameterError("there are labels in the query and in the body; keep one of the two")
        result, output = await tasks.classify(
            endpoint.gateway,
            form.files,
            query,
            exchange.timeline,
            query.top_k,
            form.labels or query.labels,
            query.template,
            query.activation,
            query.vectors(endpoint.gateway.card().dimensions) if query.embedding else None,
            query.truncate,
        )
    await _respond(endpoint, exchange, "predictions", form, result, output)


async def embed(endpoints: Endpoints, exchange: Exchange) -> None:
    """Gives each image's vector, or its error. They are exact unless the request has a `deadline_ms`."""
    query = parse_query(EmbedQuery, exchange.scope["query_string"])
    async with _received(endpoints, exchange, query.model) as (endpoint, form):
        output = query.vectors(endpoint.gateway.card().dimensions)
        _refuse_parameters(form)
        if form.labels:
            raise ParameterError("labels are for /v1/classify; /v1/embeddings gives a text's vector")
        result = await tasks.embed(endpoint.gateway, form.files, query, exchange.timeline)
    await _respond(endpoint, exchange, "embeddings", form, result, output)


async def predict(endpoints: Endpoints, exchange: Exchange) -> None:
    """Gives each image's `output`: what the model's postprocess makes of it, or else the model's named outputs."""
    query = parse_query(PredictQuery, exchange.scope["query_string"])
    async with _received(endpoints, exchange, query.model) as (endpoint, form):
        parameters = _parameters(query, form)
        result, output = await tasks.predict(
            endpoint.gateway, form.files, query, exchange.timeline, parameters
        )
    await _respond(endpoint, exchange, "predictions", form, result, output)


async def detect(endpoints: Endpoints, exchange: Exchange) -> None:
    """Gives each image's `objects` from the best down, with their boxes in the upright photo's pixels."""
    query = parse_query(DetectQuery, exchange.scope["query_string"])
    async with _received(endpoints, exchange, query.model) as (endpoint, form):
        parameters = _parameters(query, form)
        if (
            query.threshold is not None
            and parameters.setdefault("threshold", query.threshold) != query.threshold
        ):
            raise ParameterError("threshold is in the query and in the parameters; keep one of the two")
        result, output = await tasks.detect(
            endpoint.gateway, form.files, query, exchange.timeline, parameters
        )
    await _respond(endpoint, exchange, "predictions", form, result, output)


def _parameters(query: PredictQuery, form: Form) -> dict[str, Any]:
    if form.labels:
        raise ParameterError("labels are for /v1/classify; a postprocess takes parameters")
    if query.parameters is None:
        return form.parameters or {}
    if form.parameters is not None:
        raise ParameterError("there are parameters in the query and in the body; keep one of the two")
    return parse_parameters(query.parameters.encode())


def _refuse_parameters(form: Form) -> None:
    if form.parameters is not None:
        raise ParameterError("parameters are for /v1/predict; this route takes its own in the query")


@asynccontextmanager
async def _received(
    endpoints: Endpoints, exchange: Exchange, named: str | None
) -> AsyncIterator[tuple[Endpoint, Form]]:
    """Reads and parses the body, and finds the model that it or the query names.

    The body counts against the memory for bodies until the block ends.
    """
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
        yield endpoint, form


async def _respond(
    endpoint: Endpoint, exchange: Exchange, key: str, form: Form, result: Result, output: Output
) -> None:
    names = [upload.name for upload in form]
    named = zip(names, result.outcomes, strict=True)
    errors = [type(error)(f"{name}: {error}") for name, error in named if isinstance(error, GCCRayError)]
    if len(errors) == len(names):
        raise next((error for error in errors if isinstance(error, TimedOutError)), errors[0])
    answers = endpoint.heading, key, names, result.outcomes, result.late, output
    await endpoint.respond(exchange, len(names), output.effort, render_answers, *answers)
