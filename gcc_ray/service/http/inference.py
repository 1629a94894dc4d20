"""The routes of the Open Inference Protocol, which Triton's and KServe's clients speak."""

import asyncio
import gzip
import zlib
from importlib.metadata import version
from typing import Any

import numpy as np
from fastapi import APIRouter, FastAPI, Request, Response

from gcc_ray.errors import GCCRayError, NotFoundError
from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import Answer
from gcc_ray.service.cell.gateway import Gateway, Urgency
from gcc_ray.service.http.body import BodyReader
from gcc_ray.service.http.tensors import parse_inference, render_inference

HEADER_LENGTH = "Inference-Header-Content-Length"


def add_routes(api: FastAPI, gateway: Gateway, bodies: BodyReader) -> None:
    router, name = APIRouter(prefix="/v2", include_in_schema=False), gateway.settings.model

    def check(model: str) -> None:
        """A model's name may hold slashes, so the version is part of the same path."""
        if model not in (name, f"{name}/versions/1"):
            raise NotFoundError(f"there is no model {model!r}; this service has {name!r}, version 1")

    def card_of(model: str) -> ModelCard:
        check(model)
        return gateway.card()

    @router.get("")
    @router.get("/")
    async def server() -> dict[str, Any]:
        return {
            "name": "gcc-ray",
            "version": version("gcc-ray"),
            "extensions": ["binary_tensor_data", "classification"],
        }

    @router.get("/models/{model:path}/ready")
    async def ready(model: str) -> dict[str, Any]:
        card_of(model)
        return {"name": name, "ready": True}

    @router.get("/models/{model:path}/config")
    async def config(model: str) -> dict[str, Any]:
        card = card_of(model)
        classes = len(card.labels)
        return {
            "name": name,
            "platform": "gcc-ray",
            "max_batch_size": 0,
            "parameters": {"scoring": {"string_value": card.scoring}},
            "input": [{"name": "image", "data_type": "TYPE_STRING", "dims": [-1]}],
            "output": [
                {"name": "probabilities", "data_type": "TYPE_FP32", "dims": [-1, classes]},
                {"name": "exact", "data_type": "TYPE_BOOL", "dims": [-1]},
            ],
        }

    @router.get("/models/{model:path}")
    async def metadata(model: str) -> dict[str, Any]:
        classes = len(card_of(model).labels)
        return {
            "name": name,
            "versions": ["1"],
            "platform": "gcc-ray",
            "inputs": [{"name": "image", "datatype": "BYTES", "shape": [-1]}],
            "outputs": [
                {"name": "probabilities", "datatype": "FP32", "shape": [-1, classes]},
                {"name": "exact", "datatype": "BOOL", "shape": [-1]},
            ],
        }

    @router.post("/models/{model:path}/infer")
    async def infer(model: str, request: Request) -> Response:
        check(model)
        card = gateway.card()
        async with bodies.read(request) as body:
            inference, sources = await asyncio.to_thread(
                parse_inference,
                body,
                request.headers.get(HEADER_LENGTH),
                card.preprocessing,
                gateway.settings.max_images,
            )
            outcomes = await gateway.classify(
                sources, inference.parameters or Urgency(), request.scope["arrival"]
            )
        # A tensor has no place for one row's error, and a row of anything else would be a guess.
        for at, outcome in enumerate(outcomes):
            if isinstance(outcome, GCCRayError):
                raise type(outcome)(f"image {at}: {outcome}")
        answers = [outcome for outcome in outcomes if isinstance(outcome, Answer)]
        probabilities = np.stack([a.output if a.exact else card.scoring.tidy(a.output) for a in answers])
        exact = np.array([answer.exact for answer in answers])
        head, raw = await asyncio.to_thread(
            render_inference, inference, name, probabilities, exact, card.labels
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
