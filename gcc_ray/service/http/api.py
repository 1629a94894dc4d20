"""Puts the routes together."""

import re
from urllib.parse import quote

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import RedirectResponse
from starlette.exceptions import HTTPException

from gcc_ray.errors import NotFoundError, ParameterError, RequestError
from gcc_ray.service import page
from gcc_ray.service.cell.gateway import Gateway
from gcc_ray.service.http import classify, inference, monitoring
from gcc_ray.service.http.access import OPEN, Access
from gcc_ray.service.http.body import BodyReader
from gcc_ray.service.http.responses import error_response, path_of

PLAIN_PATH = re.compile(r"(/[\w~%-][\w.~%-]*)+")


def create_api(gateway: Gateway) -> FastAPI:
    api = FastAPI(
        title="gcc-ray",
        version="1",
        summary="Every image gets an answer by its deadline: exact, or else recovered and marked so.",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        exception_handlers={HTTPException: _no_route, RequestValidationError: _bad_parameter},
    )
    bodies = BodyReader(int(gateway.settings.max_body_mib * 2**20), gateway.settings.timeout_s)
    classify.add_routes(api, gateway, bodies)
    monitoring.add_routes(api, gateway)
    inference.add_routes(api, gateway, bodies)
    page.add_routes(api)
    api.add_middleware(Access, gateway)
    if origins := gateway.settings.cors_origins:  # Outermost, so that a preflight needs no token.
        api.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=["GET", "HEAD", "POST"],
            allow_headers=["*"],
            expose_headers=["Retry-After", "X-Request-ID", inference.HEADER_LENGTH],
        )
    if gateway.settings.token:
        _describe_the_token(api)
    return api


def _describe_the_token(api: FastAPI) -> None:
    description = api.openapi()
    description["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in description["paths"].items():
        for operation in operations.values() if not OPEN.fullmatch(path) else ():
            operation["security"] = [{"token": []}]
    api.openapi = lambda: description  # type: ignore[method-assign]


def _without_its_slash(request: Request, path: str) -> Response:
    """A proxy may have taken a prefix off the path. If it does not say which, a relative address still works."""
    prefix = request.headers.get("x-forwarded-prefix", "").rstrip("/")
    own = quote(request.scope.get("root_path", "")) + path
    target = prefix + own if PLAIN_PATH.fullmatch(prefix) else f"../{path.rpartition('/')[2]}"
    query = request.scope["query_string"].decode("latin-1")
    return RedirectResponse(f"{target}?{query}" if query else target)


async def _no_route(request: Request, error: HTTPException) -> Response:
    path = path_of(request.scope)
    if error.status_code == 404 and path.endswith("/") and PLAIN_PATH.fullmatch(path[:-1]):
        return _without_its_slash(request, path[:-1])
    kind = NotFoundError if error.status_code == 404 else RequestError
    advice = f"; use {error.headers['Allow']}" if error.headers and "Allow" in error.headers else ""
    problem = kind(f"{error.detail}: {request.method} {path}{advice}")
    response = error_response(request.scope, problem, error.status_code)
    response.headers.update(error.headers or {})
    return response


async def _bad_parameter(request: Request, error: RequestValidationError) -> Response:
    problem = error.errors()[0]
    reason = "there is no such parameter" if problem["type"] == "extra_forbidden" else problem["msg"]
    return error_response(request.scope, ParameterError(f"{problem['loc'][-1]}: {reason}"))
