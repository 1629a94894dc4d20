"""What every request passes: the clock, its id, the token, admission, and the translation of errors."""

import asyncio
import re
import traceback
from hashlib import sha256
from hmac import compare_digest
from random import randbytes
from time import monotonic

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gcc_ray.errors import GCCRayError, UnauthorizedError, one_line
from gcc_ray.logs import Event
from gcc_ray.service.cell.gateway import Gateway
from gcc_ray.service.http.responses import error_response, path_of, route_of

# The probes, and the pages that ask for the token.
OPEN = re.compile(r"/|(/livez|/readyz|/v2/health/(live|ready)|/docs(/[\w.-]+)?)/?")


class Access:
    def __init__(self, app: ASGIApp, gateway: Gateway) -> None:
        self._app, self._gateway, self._cell = app, gateway, gateway.cell
        token = gateway.settings.secret
        self._digest = sha256(token.encode()).digest() if token else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            if scope["type"] == "lifespan":
                await self._app(scope, receive, send)
            return
        scope["arrival"], route = monotonic(), route_of(scope)
        exchange = _Exchange(scope, receive, send)
        try:
            if not OPEN.fullmatch(path_of(scope)):
                self._authorise(exchange.headers.get(b"authorization", b"").decode("latin-1"))
            if route:
                self._gateway.welcome()
            await self._app(scope, exchange.receive, exchange.send)
        except asyncio.CancelledError:
            if not exchange.abandoned:
                raise
        except Exception as error:
            if not isinstance(error, GCCRayError):
                traceback.print_exc()
                error = GCCRayError(f"a fault in gcc-ray: {one_line(error)}")
            if error.status >= 429 and route:
                self._cell.log_rarely(Event("warning", error.code, str(error), exchange.id.decode("latin-1")))
            await error_response(scope, error)(scope, receive, exchange.send)
        finally:
            exchange.close()
            if route:
                self._cell.tally.latencies[route, exchange.status].observe(monotonic() - scope["arrival"])

    def _authorise(self, header: str) -> None:
        scheme, _, token = header.partition(" ")
        # Digests have one length, so the time taken does not tell the token's either.
        digest = sha256(token.strip().encode("latin-1")).digest()
        if self._digest and not (compare_digest(digest, self._digest) and scheme.lower() == "bearer"):
            raise UnauthorizedError("send the service's token as 'Authorization: Bearer <token>'")


class _Exchange:
    """Gives a request an id, and cancels its task if the caller leaves after sending the body."""

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        self.status = 499  # Until there is an answer: the caller has gone.
        self.abandoned = False
        self.id = self.headers.get(b"x-request-id") or randbytes(16).hex().encode()
        scope["headers"] = [*scope["headers"], (b"x-request-id", self.id)]
        self._receive, self._send, self._task = receive, send, asyncio.current_task()
        self._echo = [(b"x-request-id", self.id)] * ("own_listener" in scope)  # Serve's proxy adds its own.
        self._watcher: asyncio.Task[None] | None = None

    async def receive(self) -> Message:
        message = await self._receive()
        if message["type"] == "http.request" and not message.get("more_body"):
            self._watcher = asyncio.create_task(self._watch())
        return message

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.close()
            self.status, message["headers"] = message["status"], [*message["headers"], *self._echo]
        await self._send(message)

    def close(self) -> None:
        if self._watcher:
            self._watcher.cancel()

    async def _watch(self) -> None:
        if (await self._receive())["type"] == "http.disconnect" and self._task:
            self.abandoned = True
            self._task.cancel()
