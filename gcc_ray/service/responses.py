"""The one shape of an error."""

from starlette.responses import JSONResponse

from gcc_ray.errors import GCCRayError

HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}


def error_response(path: str, error: GCCRayError, status: int | None = None) -> JSONResponse:
    """The Open Inference Protocol has a shape of its own, and knows a caller's mistake only as a 400."""
    status, message = status or error.status, str(error).encode(errors="replace").decode()
    if path == "/v2" or path.startswith("/v2/"):
        return JSONResponse({"error": message}, 400 if status in (415, 422) else status, HEADERS.get(status))
    return JSONResponse({"error": {"code": error.code, "message": message}}, status, HEADERS.get(status))
