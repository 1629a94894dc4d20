"""The routes of OpenAI's API that its client needs for embeddings."""

import re
from collections.abc import Sequence
from typing import Any, Literal

from fastapi import APIRouter, FastAPI
from pydantic import ConfigDict, Field, ValidationError
from pydantic_core import to_json

from gcc_ray.errors import GCCRayError, ParameterError
from gcc_ray.images.files import EXTENSIONS
from gcc_ray.outputs import Answer, Output, Urgency
from gcc_ray.outputs.vectors import Embed
from gcc_ray.protocols.http.answers import Heading, all_answered, lateness, marks
from gcc_ray.protocols.http.base64_text import from_base64, is_base64_of_an_image
from gcc_ray.protocols.http.endpoints import SMALL_BODY, CurrentEndpoints, Endpoint, Endpoints
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.protocols.http.json_parsing import parse_json
from gcc_ray.protocols.http.parameters import (
    LABEL_MARKS,
    ModelQuery,
    Truncate,
    parameter_error,
    parse_query,
    with_query,
)
from gcc_ray.protocols.http.routing import EXAMPLE_IMAGE, ModelRoutes
from gcc_ray.protocols.http.uploads import HEAVY_TEXT, check_count

LINK = re.compile(r"\s*\w{1,20}://\S+\s*")
# A link that names an image's format anywhere, or a path that ends in one.
IMAGE_LINK = re.compile(
    rf"\w+://\S*({EXTENSIONS.pattern}|=(jpe?g|png|webp|avif))([?#&/]\S*)?|\S*[/\\]\S*{EXTENSIONS.pattern}",
    re.IGNORECASE,
)


class EmbeddingRequest(Urgency):
    model_config = ConfigDict(extra="forbid")

    input: str | list[str] = Field(description="A data URL is an image, and anything else is text.")
    model: str | None = None
    encoding_format: Literal["float", "base64"] | None = None
    dimensions: int | None = Field(None, description="It can only be the model's own.")
    normalize: bool = Field(True, description="Scale each vector to a length of 1, as OpenAI's own are.")
    truncate: Truncate = False
    user: str | None = None


class EmbeddingQuery(ModelQuery):
    normalize: bool = True
    truncate: Truncate = False


router = APIRouter()


def add_routes(api: FastAPI, routes: ModelRoutes) -> None:
    example = {"input": [f"data:image/png;base64,{EXAMPLE_IMAGE}"]}
    body = {"application/json": {"schema": EmbeddingRequest.model_json_schema(), "example": example}}
    routes.post("/v1/embeddings", embeddings, body)
    api.include_router(router)


def _entry(endpoint: Endpoint) -> dict[str, Any]:
    cell = endpoint.gateway.cell
    return {
        "id": endpoint.name,
        "object": "model",
        "created": endpoint.created,
        "owned_by": "gcc-ray",
        "ready": not cell.cause,
        "offers": cell.card.offers if cell.card else [],
        "model_version": cell.version,
    }


@router.get("/v1/models")
async def models(endpoints: CurrentEndpoints) -> dict[str, Any]:
    """The served models, as OpenAI lists them."""
    return {"object": "list", "data": list(map(_entry, endpoints))}


@router.get("/v1/models/{name:path}", include_in_schema=False)
async def model(endpoints: CurrentEndpoints, name: str) -> dict[str, Any]:
    return _entry(endpoints.find(name))


async def embeddings(endpoints: Endpoints, exchange: Exchange) -> None:
    """OpenAI's embeddings, of images and texts. They are exact unless the request has a `deadline_ms`."""
    query, unnamed = parse_query(EmbeddingQuery, exchange.scope["query_string"]), endpoints.unnamed
    async with unnamed.bodies.read(exchange) as body:
        if len(body) < SMALL_BODY:
            asked, inputs = parse_embedding_request(body)
        else:
            asked, inputs = await unnamed.offloader.run(len(body) > HEAVY_TEXT, parse_embedding_request, body)
        asked = with_query(asked, query)
        endpoint = endpoints.find(asked.model).admit(exchange)
        gateway = endpoint.gateway
        images = {at: given for at, given in enumerate(inputs) if not isinstance(given, str)}
        check_count(len(images), gateway.settings.max_images)
        texts = [given for given in inputs if isinstance(given, str)]
        if gateway.card().zero_shot:  # Any other model refuses every text.
            _refuse_links(inputs)
        embed = Embed(
            asked.encoding_format == "base64", asked.normalize, texts, asked.truncate, asked.dimensions
        )
        result = await gateway.answer(embed, list(images.values()), asked, exchange.timeline)
    of_images, of_texts = iter(all_answered(result.outcomes, list(images), "input")), iter(result.texts)
    answers = [next(of_images if at in images else of_texts) for at in range(len(inputs))]
    output = result.output
    await endpoint.respond(exchange, answers, output, render, endpoint.heading, answers, result.late, output)


def parse_embedding_request(body: bytes) -> tuple[EmbeddingRequest, list[str | bytes | GCCRayError]]:
    """Parses a body into the request without its input, and that input as texts and files."""
    try:
        asked = EmbeddingRequest.model_validate(parse_json(body, LABEL_MARKS))
    except ValidationError as error:
        if error.errors()[0]["loc"][:1] == ("input",):
            raise ParameterError(
                "input: must be a text or a data URL, or a list of those; tokens are not taken, so with LangChain's "
                "OpenAIEmbeddings set check_embedding_ctx_length=False"
            ) from None
        raise parameter_error(error) from None
    inputs = [asked.input] if isinstance(asked.input, str) else asked.input
    asked.input = ""  # Or it would be copied back from the process that parsed it.
    asked.model = asked.model or None
    if not inputs:
        raise ParameterError("input: the list is empty")
    for at, text in enumerate(inputs):
        if not text.strip():
            raise ParameterError(f"input {at} is empty")
        if what := _image_in_disguise(text):
            raise ParameterError(
                f"input {at} is {what}, and would be read as a text; send the image as a data URL, "
                "such as data:image/jpeg;base64,..."
            )
    return asked, [from_base64(text) if _is_data_url(text) else text for text in inputs]


def render(heading: Heading, answers: Sequence[Answer], late: bool, output: Output) -> bytes:
    data = [
        {"object": "embedding", "index": index, **output.report(answer), **marks(answer)}
        for index, answer in enumerate(answers)
    ]
    usage = {"prompt_tokens": 0, "total_tokens": 0}
    return to_json({"object": "list", "data": data, **heading, "usage": usage, **lateness(late)})


def _refuse_links(inputs: Sequence[object]) -> None:
    """Raises if an input is nothing but a link. Its caller wants the vector of what is there, not of its letters."""
    for at, given in enumerate(inputs):
        if isinstance(given, str) and LINK.fullmatch(given):
            raise ParameterError(
                f"input {at} is a link, which is never fetched; send the image as a data URL"
            )


def _image_in_disguise(text: str) -> str | None:
    """Describes a text that plainly stands for an image without being a data URL, and gives None for any other."""
    head = text[:2048].strip()
    if _is_data_url(head):
        return None
    if IMAGE_LINK.fullmatch(head):
        return "an image's link or path, which is never fetched"
    return "an image in bare base64" if is_base64_of_an_image(head.encode(errors="replace")) else None


def _is_data_url(text: str) -> bool:
    """Whether a text is a data URL. A sentence may begin with "Data:" too."""
    head, comma, _ = text[:256].lstrip().lower().partition(",")
    return (
        head.startswith("data:")
        and bool(comma)
        and (head.endswith("base64") or ("/" in head and " " not in head))
    )
