"""Each protocol's shape of an error, and the routes that run a model."""

import re
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter, Signature
from typing import Annotated, Any

from fastapi import FastAPI, Query
from pydantic_core import to_json
from starlette.responses import Response
from starlette.types import Scope

from gcc_ray.errors import GCCRayError, ModelNotFoundError, NotFoundError, QueueFullError
from gcc_ray.wire import Failure

Headers = Sequence[tuple[bytes, bytes]]

ROUTES = {"/v1/classify": "classify", "/v1/embed": "embed", "/v1/embeddings": "embeddings"}
INFER = re.compile(r"/v2/models/(.*)/infer")
FILE = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
OPENAI_TYPES = {401: "authentication_error", 429: "rate_limit_error"}
JSON, QUEUE_FULL = (b"content-type", b"application/json"), (b"x-queue-full", b"1")
RETRY = b"retry-after", b"1"
HEADERS = {401: [(b"www-authenticate", b"Bearer")], 429: [RETRY], 503: [RETRY]}


def path_of(scope: Scope) -> str:
    """Without the route prefix that Serve may have put before it."""
    return str(scope["path"].removeprefix(scope.get("root_path", "").rstrip("/")) or "/")


def error_parts(
    scope: Scope, error: GCCRayError, status: int | None = None
) -> tuple[bytes, list[tuple[bytes, bytes]], int]:
    """The body, the headers and the status.

    The other protocols have shapes of their own, and know a caller's mistake only as a 400.
    """
    status, message = status or error.status, str(error).encode(errors="replace").decode()
    headers = [JSON, *HEADERS.get(status, ()), *[QUEUE_FULL] * isinstance(error, QueueFullError)]
    path, plain = f"{path_of(scope)}/", 400 if status in (415, 422) else status
    if path.startswith(("/v2/", "/models/")):
        return to_json({"error": message}), headers, plain
    if path.startswith(("/v1/embeddings/", "/v1/models/")):
        kind = OPENAI_TYPES.get(status, "server_error" if status >= 500 else "invalid_request_error")
        code = "model_not_found" if isinstance(error, ModelNotFoundError) else error.code
        return (
            to_json({"error": {"message": message, "type": kind, "param": None, "code": code}}),
            headers,
            plain,
        )
    return to_json({"error": {"code": error.code, "message": message}}), headers, status


def error_response(scope: Scope, error: GCCRayError, status: int | None = None) -> Response:
    body, headers, status = error_parts(scope, error, status)
    return Response(body, status, {name.decode(): value.decode() for name, value in headers})


def route_of(scope: Scope) -> str | None:
    """Its name in the metrics, if this request is for one that runs a model."""
    if scope.get("method") != "POST":
        return None
    if route := ROUTES.get(path := path_of(scope)):
        return route
    return "infer" if INFER.fullmatch(path) else "task" if path.startswith("/models/") else None


def describe_post(
    api: FastAPI,
    path: str,
    route: Callable[..., object],
    body: Mapping[str, Any],
    query: Any = None,
    response: Any = None,
) -> None:
    """Of a route that goes round FastAPI: for the OpenAPI description, and for the error that any other method gets."""

    async def described(**_: object) -> None:
        raise NotFoundError(f"the route is POST {path}, with nothing after it")

    kinds = {"name": str} if "{name" in path else {"parameters": Annotated[query, Query()]} if query else {}
    parameters = [Parameter(name, Parameter.KEYWORD_ONLY, annotation=kind) for name, kind in kinds.items()]
    described.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    statuses = 400, 401, 404, 408, 413, 415, 422, 429, 503, 504
    api.post(
        path,
        name=route.__name__,
        response_model=response,
        responses={status: {"model": Failure} if response else {} for status in statuses},
        openapi_extra={"requestBody": {"required": True, "content": body}},
        description=route.__doc__,
    )(described)
