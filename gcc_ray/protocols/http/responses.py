"""Each protocol's shape of an error."""

from collections.abc import Sequence
from math import ceil

from pydantic_core import to_json
from starlette.responses import Response
from starlette.types import Scope

from gcc_ray.errors import GCCRayError, ModelNotFoundError, QueueFullError

Headers = Sequence[tuple[bytes, bytes]]

OPENAI_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}
JSON = b"content-type", b"application/json"
QUEUE_FULL = b"x-queue-full", b"1"


def path_of(scope: Scope) -> str:
    """A request's path, without the route prefix that Serve may have put before it."""
    return str(scope["path"].removeprefix(scope.get("root_path", "").rstrip("/")) or "/")


def error_parts(
    scope: Scope, error: GCCRayError, status: int | None = None
) -> tuple[bytes, list[tuple[bytes, bytes]], int]:
    """The body, the headers and the status of an error's response.

    The other protocols have shapes of their own, and know a caller's mistake only as a 400.
    """
    status, message = status or error.status, str(error).encode(errors="replace").decode()
    headers = [JSON]
    if status == 401:
        headers.append((b"www-authenticate", b"Bearer"))
    if status in (429, 503):
        headers.append((b"retry-after", b"%d" % ceil(error.retry_after)))
    if isinstance(error, QueueFullError):
        headers.append(QUEUE_FULL)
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
