"""What every request passes: the token, the choice of a handler, and the translation of errors."""

import asyncio
import re
import traceback
from hashlib import sha256
from hmac import compare_digest
from time import monotonic

from starlette.types import ASGIApp, Receive, Scope, Send

from gcc_ray.errors import GCCRayError, UnauthorizedError, one_line
from gcc_ray.service.http.endpoints import Endpoints
from gcc_ray.service.http.exchange import Exchange
from gcc_ray.service.http.responses import error_parts, path_of
from gcc_ray.service.http.routing import ModelRoutes

# The probes, and the pages that ask for the token.
OPEN = re.compile(r"/|(/livez|/readyz|/v2/health/(live|ready)|/docs(/[\w.-]+)?)/?")


class Access:
    """It serves the `routes` that run a model by itself, and leaves every other request to `app`.

    A request that names no served model counts as one of the first model's.
    """

    def __init__(self, app: ASGIApp, endpoints: Endpoints, routes: ModelRoutes) -> None:
        self._app, self._endpoints, self._routes = app, endpoints, routes
        self._gateway = endpoints.first.gateway
        token = self._gateway.settings.secret
        self._digest = sha256(token.encode()).digest() if token else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            if scope["type"] == "lifespan":
                await self._app(scope, receive, send)
            return
        exchange, handler = Exchange(scope, receive, send), self._routes.find(scope)
        try:
            if self._digest and not (OPEN.fullmatch(path_of(scope)) or _has_token(exchange, self._digest)):
                raise UnauthorizedError("send the service's token as 'Authorization: Bearer <token>'")
            if handler:
                await handler(self._endpoints, exchange)
            else:
                scope["exchange"] = exchange
                await self._app(scope, exchange.receive, exchange.send)
        except asyncio.CancelledError:
            if not exchange.abandoned:
                raise
        except Exception as error:
            if not isinstance(error, GCCRayError):
                traceback.print_exc()
                error = GCCRayError(f"a fault in gcc-ray: {one_line(error)}")
            error.__traceback__ = None  # Its frames hold the body, and may hold the error in turn.
            if error.status >= 429 and handler:
                (exchange.gateway or self._gateway).cell.warn_rarely(error, exchange.id)
            if error.status >= 500 and self._digest and not _has_token(exchange, self._digest):
                # The cause may quote a worker's exception, with its paths and addresses.
                error = type(error)("the service cannot answer now; send its token to learn why")
            await exchange.respond(*error_parts(scope, error))
        finally:
            exchange.close()
            if handler:
                latencies = (exchange.gateway or self._gateway).cell.stats.latencies
                latencies[handler.__name__, exchange.status].observe(monotonic() - exchange.arrival.began)


def _has_token(exchange: Exchange, expected: bytes) -> bool:
    scheme, _, token = (exchange.header(b"authorization") or "").partition(" ")
    # Digests have one length, so the time taken does not tell the token's either.
    digest = sha256(token.strip().encode("latin-1")).digest()
    return compare_digest(digest, expected) and scheme.lower() == "bearer"
