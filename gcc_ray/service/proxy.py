"""Runs in Serve's proxy, where a request is first seen. `Access` reads what this adds to its scope."""

import asyncio
from collections import Counter
from contextlib import suppress
from time import time

from starlette.datastructures import Headers
from starlette.middleware import Middleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gcc_ray.errors import QueueFullError, UnavailableError
from gcc_ray.service.responses import QUEUE_FULL, error_response, route_of

# A body of up to this many bytes travels with its request, if it is there within so many seconds.
SMALL_BODY, PATIENCE = 2**20, 0.005
# Seconds for which a full queue is taken to stay full, if no request ends.
FULL_FOR = 0.5


def middlewares() -> list[Middleware]:
    """What RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH names."""
    return [Middleware(_Unanswered), Middleware(_Refusing), Middleware(_Carrying)]


class _Unanswered:
    """When a replica dies with a request, Serve sends nothing, and the server makes a bare 500 of that."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answered = False

        async def noting(message: Message) -> None:
            nonlocal answered
            answered = True
            await send(message)

        await self._app(scope, receive, noting)
        if scope["type"] == "http" and not answered:
            error = UnavailableError("the replica that had this request died; try again")
            await error_response(scope["path"], error)(scope, receive, send)


class _Refusing:
    """A full queue stays full until a request ends. Saying so here saves the trip to a replica."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._full_until = 0.0
        self._refused: Counter[str] = Counter()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def noting(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._full_until = time() + FULL_FOR if QUEUE_FULL in Headers(scope=message) else 0
            await send(message)

        route = route_of(scope)
        if route and time() < self._full_until:
            self._refused[route] += 1
            error = QueueFullError("the queue is full; try again shortly")
            await error_response(scope["path"], error)(scope, receive, send)
        elif route or scope.get("path") == "/metrics":
            scope["refused"], self._refused = self._refused, Counter()
            await self._app(scope, receive, noting if route else send)
        else:
            await self._app(scope, receive, send)


class _Carrying:
    """Starts the deadline's clock, and saves the replica the round trip in which it would fetch the body."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        received: list[Message] = []
        if route_of(scope):
            scope["arrival"], scope["received"], headers = time(), received, Headers(scope=scope)
            length = headers.get("content-length", "")
            if length.isdecimal() and int(length) <= SMALL_BODY and "expect" not in headers:
                with suppress(TimeoutError):
                    async with asyncio.timeout(PATIENCE):
                        while not received or received[-1].get("more_body"):
                            received.append(await receive())
        try:
            await self._app(scope, receive, send)
        finally:
            received.clear()  # Serve leaves the scope in a cycle, until the next garbage collection.
