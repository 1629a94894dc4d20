"""Middleware for Serve's Python proxy, for deployments whose requests come through that."""

from starlette.middleware import Middleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gcc_ray.errors import UnavailableError
from gcc_ray.service.http.responses import error_response


def middlewares() -> list[Middleware]:
    """The middleware to add to the proxy. RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH names this function."""
    return [Middleware(_Unanswered)]


class _Unanswered:
    """Answers 503 when a replica dies with a request.

    Serve would send nothing, which the server turns into a bare 500.
    """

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
            await error_response(scope, error)(scope, receive, send)
