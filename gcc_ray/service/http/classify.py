"""POST /v1/classify."""

import asyncio
from typing import Annotated, Any

import numpy as np
from fastapi import FastAPI, Query, Request, Response
from pydantic import ConfigDict, Field

from gcc_ray.codes.base import Array
from gcc_ray.errors import GCCRayError, InputFailedError, TimedOutError
from gcc_ray.logs import Event
from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import Outcome
from gcc_ray.service.cell.gateway import Gateway, Urgency
from gcc_ray.service.http.body import BodyReader
from gcc_ray.service.http.uploads import parse_uploads
from gcc_ray.wire import Classification, Failure, Prediction, Problem, Score

# A smaller body is parsed in less time than a thread takes to wake.
SMALL_BODY = 2**19


class Parameters(Urgency):
    model_config = ConfigDict(extra="forbid")

    top_k: Annotated[int, Field(ge=1, description="How many classes to give for each image.")] = 5


def _images(item: dict[str, str]) -> dict[str, Any]:
    images = {"type": "array", "items": {"type": "string", **item}, "minItems": 1}
    return {"schema": {"type": "object", "properties": {"images": images}, "required": ["images"]}}


# The body is parsed by hand, since its kind is told from its content, so it is described by hand too.
BODY = {
    "multipart/form-data": _images({"format": "binary"}),
    "application/json": _images({"description": "base64, or a data URL"}),
    "application/octet-stream": {"schema": {"type": "string", "format": "binary"}},
}


def add_routes(api: FastAPI, gateway: Gateway, bodies: BodyReader) -> None:
    @api.post(
        "/v1/classify",
        response_model=Classification,
        responses={status: {"model": Failure} for status in (400, 401, 408, 413, 415, 422, 429, 503, 504)},
        openapi_extra={"requestBody": {"required": True, "content": BODY}},
    )
    async def classify(request: Request, parameters: Annotated[Parameters, Query()]) -> Response:
        """Classifies images, and answers in the order sent. An unreadable one gets its own error."""
        card = gateway.card()
        async with bodies.read(request) as body:
            form = body, request.headers.get("content-type", ""), gateway.settings.max_images
            small = len(body) < SMALL_BODY
            uploads = parse_uploads(*form) if small else await asyncio.to_thread(parse_uploads, *form)
            sources = [upload.content for upload in uploads]
            outcomes = await gateway.classify(sources, parameters, request.scope["arrival"])

        named = [(upload.name, outcome) for upload, outcome in zip(uploads, outcomes, strict=True)]
        errors = [type(error)(f"{name}: {error}") for name, error in named if isinstance(error, GCCRayError)]
        for error in errors:
            if isinstance(error, InputFailedError | TimedOutError):
                gateway.cell.log_rarely(
                    Event("warning", error.code, str(error), request.headers.get("x-request-id"))
                )
        if len(errors) == len(named):
            raise next((error for error in errors if isinstance(error, TimedOutError)), errors[0])

        def render() -> str:
            predictions = [_prediction(name, outcome, card, parameters.top_k) for name, outcome in named]
            answer = Classification(model=gateway.settings.model, predictions=predictions)
            return answer.model_dump_json(exclude_unset=True, exclude_none=True)

        short = len(named) * parameters.top_k <= 500
        return Response(render() if short else await asyncio.to_thread(render), media_type="application/json")


def top_classes(scores: Array, count: int) -> list[int]:
    best = np.argpartition(-scores, min(count, len(scores)) - 1)[:count]
    return sorted(best.tolist(), key=lambda index: (-scores[index], index))


def _prediction(name: str, outcome: Outcome, card: ModelCard, top_k: int) -> Prediction:
    if isinstance(outcome, GCCRayError):
        return Prediction(name=name, error=Problem.of(outcome))
    scores = outcome.output if outcome.exact else card.scoring.tidy(outcome.output)
    top = [Score(index=i, label=card.labels[i], score=float(scores[i])) for i in top_classes(scores, top_k)]
    return Prediction(
        name=name,
        exact=outcome.exact,
        expected_agreement=outcome.expected_agreement,
        recovered_by=None if outcome.exact else outcome.read,
        top=top,
    )
