"""The routes of the Open Inference Protocol, which Triton's and KServe's clients speak."""

import asyncio
import gzip
import zlib
from importlib.metadata import version

import numpy as np
from fastapi import APIRouter, FastAPI, Request, Response

from gcc_ray.errors import GCCRayError, NotFoundError
from gcc_ray.scheduling import Answer
from gcc_ray.service.cell.gateway import Gateway, Urgency
from gcc_ray.service.http.body import BodyReader
from gcc_ray.service.http.repository import PIXELS, Face, Json
from gcc_ray.service.http.tensors import Output, parse_inference, render_inference
from gcc_ray.service.http.uploads import parse_json

HEADER_LENGTH = "Inference-Header-Content-Length"


def add_routes(api: FastAPI, gateway: Gateway, bodies: BodyReader) -> None:
    router, name = APIRouter(prefix="/v2", include_in_schema=False), gateway.settings.model

    faces = Face(name, False), Face(name + PIXELS, True)

    def face_of(model: str) -> Face:
        """A model's name may hold slashes, so the version is part of the same path."""
        for face in faces:
            if model in (face.name, f"{face.name}/versions/1"):
                return face
        raise NotFoundError(f"there is no model {model!r}; this service has {name!r}, version 1")

    @router.get("")
    @router.get("/")
    async def server() -> Json:
        return {
            "name": "gcc-ray",
            "version": version("gcc-ray"),
            "extensions": ["binary_tensor_data", "classification", "model_configuration", "statistics"],
        }

    @router.post("/repository/index")
    async def index(request: Request) -> list[Json]:
        async with bodies.read(request) as body:
            asked = parse_json(body, 100) if body.strip() else {}
        cause = gateway.cell.cause
        state = {"state": "UNAVAILABLE", "reason": cause} if cause else {"state": "READY"}
        hidden = cause and isinstance(asked, dict) and asked.get("ready")
        return [] if hidden else [{"name": face.name, "version": "1", **state} for face in faces]

    @router.get("/models/stats")
    async def all_statistics() -> Json:
        snapshots = await gateway.cell.snapshots()
        return {"model_stats": [face.statistics(snapshots) for face in faces]}

    @router.get("/models/{model:path}/stats")
    async def statistics(model: str) -> Json:
        return {"model_stats": [face_of(model).statistics(await gateway.cell.snapshots())]}

    @router.api_route("/models/{model:path}/ready", methods=["GET", "HEAD"])
    async def ready(model: str) -> Json:
        face, _ = face_of(model), gateway.card()
        return {"name": face.name, "ready": True}

    @router.get("/models/{model:path}/config")
    async def config(model: str) -> Json:
        return face_of(model).config(gateway.card(), gateway.settings.max_images)

    @router.get("/models/{model:path}")
    async def metadata(model: str) -> Json:
        return face_of(model).metadata(gateway.card())

    @router.post("/models/{model:path}/infer")
    async def infer(model: str, request: Request) -> Response:
        face, card = face_of(model), gateway.card()
        async with bodies.read(request) as body:
            inference, sources = await asyncio.to_thread(
                parse_inference,
                body,
                request.headers.get(HEADER_LENGTH),
                card.preprocessing,
                gateway.settings.max_images,
            )
            urgency = inference.parameters or Urgency()
            if face.pixels:
                inference.outputs = inference.outputs or [Output(name="probabilities")]
                urgency.exact |= all(output.name != "exact" for output in inference.outputs)
            outcomes = await gateway.classify(sources, urgency, request.scope["arrival"])
        # A tensor has no place for one row's error, and a row of anything else would be a guess.
        for at, outcome in enumerate(outcomes):
            if isinstance(outcome, GCCRayError):
                raise type(outcome)(f"image {at}: {outcome}")
        answers = [outcome for outcome in outcomes if isinstance(outcome, Answer)]
        probabilities = np.stack([a.output if a.exact else card.scoring.tidy(a.output) for a in answers])
        exact = np.array([answer.exact for answer in answers])
        head, raw = await asyncio.to_thread(
            render_inference, inference, face.name, probabilities, exact, card.labels
        )
        return await asyncio.to_thread(_response, head, raw, request.headers.get("accept-encoding", ""))

    api.include_router(router)


def _response(head: bytes, raw: bytes, accepted: str) -> Response:
    body, headers = head + raw, {HEADER_LENGTH: str(len(head))} if raw else {}
    encodings = [encoding.strip() for encoding in accepted.lower().split(",")]
    if "gzip" in encodings:
        body, headers["Content-Encoding"] = gzip.compress(body, 1), "gzip"
    elif "deflate" in encodings:
        body, headers["Content-Encoding"] = zlib.compress(body, 1), "deflate"
    return Response(
        body, headers=headers, media_type="application/octet-stream" if raw else "application/json"
    )
