"""The layer that every request passes.

It checks the token or else the calling site, picks the handler, translates errors and records the request.
"""

import asyncio
import re
import traceback
from collections.abc import Sequence
from time import monotonic

from starlette.types import ASGIApp, Receive, Scope, Send

from gcc_ray.cell.timeline import Ended
from gcc_ray.config.tokens import Role, Token, find_token
from gcc_ray.errors import (
    ForbiddenError,
    GCCRayError,
    OverloadedError,
    QueueFullError,
    SupersededError,
    UnauthorizedError,
    one_line,
)
from gcc_ray.protocols.http.endpoints import Endpoints
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.protocols.http.responses import error_parts, path_of
from gcc_ray.protocols.http.routing import Handler
from gcc_ray.protocols.http.sites import CHANGES, SiteGuard
from gcc_ray.protocols.tracing import Tracer
from gcc_ray.scheduling import ANYONE, Caller
from gcc_ray.wire import Problem

# The probes, and the pages that ask for the token.
OPEN = re.compile(r"/|(/livez|/readyz|/v2/health/(live|ready)|/docs(/[\w.-]+)?)/?")
# Every other path needs `Role.CALL`.
ROLES = {"/v1/status": Role.MONITOR, "/metrics": Role.MONITOR} | dict.fromkeys(CHANGES, Role.RELOAD)
DEADLINE = re.compile(rb"(?:^|&)deadline_ms=([\d.]{1,20})(?:&|$)")


class Access:
    """Guards every request, and records those that run a model.

    Those have a `handler` in their scope, which is called directly. Any other goes to the FastAPI application.
    A request that names no served model counts as one of the first model's.
    """

    def __init__(
        self,
        app: ASGIApp,
        endpoints: Endpoints,
        tokens: Sequence[Token],
        tracer: Tracer | None,
    ) -> None:
        self._app, self._endpoints = app, endpoints
        self._tokens, self._tracer = tokens, tracer
        self._sites = SiteGuard(endpoints.first.gateway.settings)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            if scope["type"] == "lifespan":
                await self._app(scope, receive, send)
            return
        handler: Handler | None = scope["handler"]
        exchange, problem = Exchange(scope, receive, send, timed=bool(handler)), None
        token = find_token(self._tokens, exchange.header(b"authorization")) if self._tokens else None
        try:
            if self._tokens:
                check_access(token, path_of(scope))
            else:
                self._sites.check(exchange)
            if token:
                exchange.timeline.caller, exchange.timeline.rate = caller_of(token), token.rate
            if handler:
                await handler(self._endpoints.seen_by(token), exchange)
            else:
                scope.update(exchange=exchange, token=token, endpoints=self._shown(token, path_of(scope)))
                await self._app(scope, exchange.receive, exchange.send)
        except SupersededError:
            scope["body"], scope["timeline"], handler = (
                exchange.body,
                exchange.timeline,
                None,
            )  # For its next try.
            raise
        except asyncio.CancelledError:
            if not exchange.abandoned:
                raise
        except Exception as error:
            if not isinstance(error, GCCRayError):
                traceback.print_exc()
                error = GCCRayError(f"a fault in gcc-ray: {one_line(error)}")
            error.__traceback__ = None  # Its frames hold the body, and may hold the error in turn.
            problem = Problem.of(type(error)(one_line(error)))
            error = self._as_told(error, token, path_of(scope))
            await exchange.respond(*error_parts(scope, error))
        finally:
            exchange.close()
            if handler:
                self._record(exchange, handler.__name__, token, problem)

    def _shown(self, token: Token | None, path: str) -> Endpoints:
        """The models that a route may tell of. A probe is of the whole service, whoever asks."""
        if self._tokens and OPEN.fullmatch(path) and not _sees_all(token):
            return self._endpoints.unlisted()
        return self._endpoints.seen_by(token)

    def _as_told(self, error: GCCRayError, token: Token | None, path: str) -> GCCRayError:
        """An error as this caller may hear it."""
        if (
            error.status >= 500
            and self._tokens
            and not (token and (_sees_all(token) or not OPEN.fullmatch(path)))
        ):
            # The cause may quote a worker's exception, with its paths and addresses.
            return type(error)("the service cannot answer now; send its token to learn why")
        if isinstance(error, QueueFullError) and len(self._tokens) > 1:
            # A load balancer would repeat it to the other callers, for whom there is room.
            return OverloadedError(str(error))
        return error

    def _record(self, exchange: Exchange, route: str, token: Token | None, problem: Problem | None) -> None:
        cell, timeline = (exchange.gateway or self._endpoints.first.gateway).cell, exchange.timeline
        if exchange.status >= 500 and timeline.received is None:
            # It failed before its parameters were read, and has missed its deadline all the same.
            if deadline_ms := _deadline_ms(exchange.scope["query_string"], cell.settings.deadline_ms):
                timeline.deadline = deadline_ms / 1000
            timeline.late = bool(timeline.deadline)
        caller = token.name if token else None
        request = Ended(timeline, monotonic(), exchange.id, route, exchange.status, caller, problem)
        cell.stats.ended(request)
        if self._tracer:
            self._tracer.record(
                request, exchange.header, {"model": cell.model.name, "model_version": cell.version}
            )


def caller_of(token: Token | None) -> Caller:
    return Caller(token.name, token.weight) if token else ANYONE


def _sees_all(token: Token | None) -> bool:
    return token is not None and token.models is None


def _deadline_ms(query: bytes, default: float | None) -> float | None:
    """The deadline that an unparsed query names, or else the service's."""
    if not (named := DEADLINE.search(query)):
        return default
    try:
        return float(named[1])
    except ValueError:
        return None


def check_access(token: Token | None, path: str) -> None:
    """Raises unless a caller with this token, or with none, may use the path of a service that has tokens."""
    if OPEN.fullmatch(path):
        return
    if not token:
        raise UnauthorizedError("send the service's token as 'Authorization: Bearer <token>'")
    if token.role < (needed := ROLES.get(path.rstrip("/"), Role.CALL)):
        raise ForbiddenError(
            f"the token {token.name} has the role {token.role.name.lower()}, and this needs {needed.name.lower()}"
        )
