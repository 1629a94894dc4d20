"""Hugging Face's tasks for classifying an image and for detecting objects, as its `InferenceClient` sends them."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import to_json

from gcc_ray.errors import GCCRayError, ParameterError, RequestError
from gcc_ray.outputs import Answer, Ask, Output, Urgency
from gcc_ray.outputs.classes import Classify
from gcc_ray.outputs.objects import Detect, Objects
from gcc_ray.protocols.http.answers import all_answered, lateness, marks
from gcc_ray.protocols.http.base64_text import from_base64
from gcc_ray.protocols.http.endpoints import SMALL_BODY, Endpoints
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.protocols.http.json_parsing import parse_json
from gcc_ray.protocols.http.parameters import ModelQuery, Truncate, parameter_error, parse_query, with_query
from gcc_ray.protocols.http.responses import path_of
from gcc_ray.protocols.http.routing import EXAMPLE_IMAGE, FILE, ModelRoutes, json_body
from gcc_ray.protocols.http.uploads import heavy_uploads, one_model, parse_uploads

# The classes that the pipeline gives for a model's own labels. It gives all of a request's.
TOP_K = 5


class TaskParameters(Urgency):
    model_config = ConfigDict(extra="forbid")

    top_k: int | None = Field(None, ge=1)
    candidate_labels: list[str] | None = Field(None, min_length=1)
    hypothesis_template: str | None = None
    function_to_apply: Literal["softmax", "sigmoid", "none"] | None = None
    truncate: Truncate = False
    threshold: float | None = Field(None, ge=0, le=1)


class TaskQuery(ModelQuery):
    truncate: Truncate = False


class Task(BaseModel):
    model_config = ConfigDict(extra="allow")  # Some clients add `options`, which are for the hub's own cache.

    inputs: str = Field(description="The image, in base64.")
    parameters: TaskParameters | None = None


def add_routes(routes: ModelRoutes) -> None:
    example = {"inputs": EXAMPLE_IMAGE, "parameters": {"top_k": 3}}
    routes.post("/models/{name:path}", task, json_body(example) | FILE)


async def task(endpoints: Endpoints, exchange: Exchange) -> None:
    """Hugging Face's image classification and object detection: a raw file, or {"inputs", "parameters"}."""
    endpoint = endpoints.find(path_of(exchange.scope).removeprefix("/models/")).admit(exchange)
    gateway, query = endpoint.gateway, parse_query(TaskQuery, exchange.scope["query_string"])
    one_model(endpoint.name, query.model)
    async with endpoint.bodies.read(exchange) as body:
        form = body, exchange.header(b"content-type") or "", gateway.settings.max_labels
        if len(body) < SMALL_BODY:
            image, asked = parse_task(*form)
        else:
            image, asked = await endpoint.offloader.run(heavy_uploads(body), parse_task, *form)
        asked = with_query(asked, query)
        detecting = isinstance(gateway.card().output, Objects) or asked.threshold is not None
        ask = _detect(asked) if detecting else _classify(asked)
        result = await gateway.answer(ask, [image], asked, exchange.timeline)
    [answer] = all_answered(result.outcomes)
    shared: dict[str, object] = {"model_version": gateway.cell.version, **lateness(result.late)}
    render = render_objects if detecting else render_classes
    await endpoint.respond(exchange, [answer], result.output, render, answer, result.output, shared)


def _classify(asked: TaskParameters) -> Ask:
    labels = asked.candidate_labels or ()
    top_k = asked.top_k or len(labels) or TOP_K
    return Classify(top_k, labels, asked.hypothesis_template, asked.function_to_apply, asked.truncate)


def _detect(asked: TaskParameters) -> Ask:
    given = asked.model_dump(exclude=set(Urgency.model_fields), exclude_unset=True, exclude_none=True)
    if other := next((name for name in given if name != "threshold"), None):
        raise ParameterError(f"{other} is for classes, and threshold is for objects")
    return Detect(given)


def parse_task(
    body: bytes, content_type: str, most_labels: int
) -> tuple[bytes | GCCRayError, TaskParameters]:
    if not body[:64].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        form = parse_uploads(body, content_type, 1)
        if not form or form.labels or form.parameters is not None or form.model is not None:
            raise RequestError(
                'send one file as the body, or JSON: {"inputs": "<base64>", "parameters": {...}}'
            )
        return form[0].content, TaskParameters.model_validate({})
    try:
        given = Task.model_validate(parse_json(body, 4 * most_labels + 10_000))
    except ValidationError as error:
        raise parameter_error(error) from None
    for name in (given.model_extra or {}).keys() - {"options"}:
        known = name in TaskParameters.model_fields
        raise ParameterError(
            f"{name} belongs in `parameters`" if known else f"{name!r:.100} is no field of the JSON"
        )
    return from_base64(given.inputs), given.parameters or TaskParameters.model_validate({})


def render_classes(answer: Answer, output: Output, shared: dict[str, object]) -> bytes:
    """Writes an answer as Hugging Face's JSON. That is a bare list, so each entry carries the marks."""
    report = output.report(answer)
    top = report.pop("top")
    return to_json([entry | marks(answer) | report | shared for entry in top], inf_nan_mode="null")


def render_objects(answer: Answer, output: Output, shared: dict[str, object]) -> bytes:
    """The same for a detector's answer. A box is in whole pixels there."""
    report = output.report(answer)
    objects = report.pop("objects")
    for each in objects:
        each["box"] = dict(zip(("xmin", "ymin", "xmax", "ymax"), map(int, each["box"]), strict=True))
    return to_json([entry | marks(answer) | report | shared for entry in objects])
