"""Puts the routes together."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote

from fastapi import FastAPI, Request, Response
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import RedirectResponse
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

from gcc_ray.cell.gateway import Gateway
from gcc_ray.config.tokens import Token, find_token
from gcc_ray.errors import NotFoundError, RequestError
from gcc_ray.protocols import page
from gcc_ray.protocols.http.access import OPEN, Access, caller_of, check_access
from gcc_ray.protocols.http.endpoints import Endpoints
from gcc_ray.protocols.http.responses import error_response, path_of
from gcc_ray.protocols.http.routes import hugging_face, images, inference, monitoring, openai, reload
from gcc_ray.protocols.http.routes.tensors import HEADER_LENGTH
from gcc_ray.protocols.http.routing import ModelRoutes
from gcc_ray.protocols.tracing import Tracer
from gcc_ray.scheduling import Caller
from gcc_ray.wire import MODEL_VERSION

PLAIN_PATH = re.compile(r"(/[\w~%-][\w.~%-]*)+")


@dataclass
class Api:
    """The ASGI application for one set of models. `requests` counts those that are running a model now."""

    _endpoints: Endpoints
    _routes: ModelRoutes
    _direct: ASGIApp
    _others: ASGIApp
    _tokens: Sequence[Token]
    requests: int = 0

    def admits(self, authorization: str, path: str) -> Caller | None:
        """The caller whom a header names, if a request with it may use the path."""
        token = find_token(self._tokens, authorization)
        try:
            if self._tokens:
                check_access(token, path)
        except RequestError:
            return None
        return caller_of(token)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope["handler"] = self._routes.find(scope)
        if not scope["handler"]:
            await self._others(scope, receive, send)
            return
        self.requests += 1
        try:
            await self._direct(scope, receive, send)
        finally:
            self.requests -= 1

    def close(self) -> None:
        """Ends its threads, once it has no more requests."""
        self._endpoints.close()


def create_api(
    *gateways: Gateway,
    tokens: Sequence[Token] = (),
    tracer: Tracer | None = None,
    reloader: reload.Reloader | None = None,
    default: str | None = None,
) -> Api:
    """Makes the API for these models. The list of `tokens` may change later, and holds from the next request."""
    api = FastAPI(
        title="gcc-ray",
        version="1",
        summary="Classes and vectors for images. Each answer is exact, or else recovered and marked so.",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        exception_handlers={HTTPException: _no_route},
    )
    endpoints, gateway, routes = Endpoints(gateways, default), gateways[0], ModelRoutes(api)
    images.add_routes(routes)
    openai.add_routes(api, routes)
    hugging_face.add_routes(routes)
    api.include_router(monitoring.router)
    api.include_router(page.router)
    if reloader:
        reload.add_routes(api, reloader)
    inference.add_routes(api, routes)

    def guarded(app: ASGIApp) -> ASGIApp:
        access, origins = Access(app, endpoints, tokens, tracer), gateway.settings.cors_origins
        if not origins:
            return access
        return CORSMiddleware(  # Outermost, so that a preflight needs no token.
            access,
            allow_origins=origins,
            allow_methods=["GET", "HEAD", "POST"],
            allow_headers=["*"],
            expose_headers=["Retry-After", "X-Request-ID", "Server-Timing", MODEL_VERSION, HEADER_LENGTH],
        )

    # Inside FastAPI's outermost layer, which would make a bare 500 of our errors.
    api.add_middleware(guarded)
    if tokens:
        _describe_the_token(api)
    return Api(endpoints, routes, guarded(api), api, tokens)


def _describe_the_token(api: FastAPI) -> None:
    description = api.openapi()
    description["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in description["paths"].items():
        if not OPEN.fullmatch(path):
            for operation in operations.values():
                operation["security"] = [{"token": []}]
    api.openapi = lambda: description  # type: ignore[method-assign]


def _without_its_slash(request: Request, path: str) -> Response:
    """Redirects to the path without its last slash.

    A proxy may have taken a prefix off. If it does not say which, a relative address still works.
    """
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
