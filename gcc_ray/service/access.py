"""What every request passes: the token, the clock, and the translation of errors."""

import re
import traceback
from hashlib import sha256
from hmac import compare_digest
from time import time

from ray.exceptions import TaskCancelledError
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gcc_ray.errors import GCCRayError, UnauthorizedError, one_line
from gcc_ray.logs import Event
from gcc_ray.service.gateway import Gateway
from gcc_ray.service.responses import error_response, route_of

PROBES = re.compile(r"/livez|/readyz|/v2/health/(live|ready)")


class Access:
    def __init__(self, app: ASGIApp, gateway: Gateway) -> None:
        self._app, self._links = app, gateway.links
        token = gateway.settings.secret
        self._digest = sha256(token.encode()).digest() if token else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            if scope["type"] == "lifespan":
                await self._app(scope, receive, send)
            return
        path, headers, status = scope["path"], Headers(scope=scope), 499  # The caller has gone.
        # These three are from the proxy, unless Serve was started without our middleware.
        scope.setdefault("arrival", time())
        received: list[Message] = scope.pop("received", [])
        for name, count in scope.get("refused", {}).items():
            self._links.tally.latencies[name, 429].counts[0] += count

        async def replaying() -> Message:
            return received.pop(0) if received else await receive()

        async def noting(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            if not PROBES.fullmatch(path):
                self._authorise(headers.get("authorization", ""))
            await self._app(scope, replaying, noting)
        except TaskCancelledError:
            pass  # The caller has gone, and Serve has cancelled whatever this request was waiting for.
        except Exception as error:
            if not isinstance(error, GCCRayError):
                traceback.print_exc()
                error = GCCRayError(f"a fault in gcc-ray: {one_line(error)}")
            if error.status >= 429 and scope["method"] == "POST":
                self._links.log(Event("warning", error.code, str(error), headers.get("x-request-id")))
            await error_response(path, error)(scope, receive, noting)
        finally:
            if route := route_of(scope):
                self._links.tally.latencies[route, status].observe(time() - scope["arrival"])

    def _authorise(self, header: str) -> None:
        scheme, _, token = header.partition(" ")
        # Digests have one length, so the time taken does not tell the token's either.
        digest = sha256(token.strip().encode("latin-1")).digest()
        if self._digest and not (compare_digest(digest, self._digest) and scheme.lower() == "bearer"):
            raise UnauthorizedError("send the service's token as 'Authorization: Bearer <token>'")
