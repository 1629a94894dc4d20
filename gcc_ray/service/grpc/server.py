"""A process's gRPC server. Tokens, limits, metrics and errors are those of the HTTP application that it calls."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import grpc
from google.protobuf.json_format import ParseDict
from google.protobuf.message import DecodeError
from starlette.types import Message
from tritonclient.grpc import service_pb2

from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError, RequestError
from gcc_ray.service.grpc.messages import http_body, infer_response
from gcc_ray.service.http.api import Api
from gcc_ray.service.http.endpoints import SMALL_BODY

SERVICE = "inference.GRPCInferenceService"
CODES = {
    400: grpc.StatusCode.INVALID_ARGUMENT,
    401: grpc.StatusCode.UNAUTHENTICATED,
    403: grpc.StatusCode.PERMISSION_DENIED,
    404: grpc.StatusCode.NOT_FOUND,
    408: grpc.StatusCode.DEADLINE_EXCEEDED,
    413: grpc.StatusCode.RESOURCE_EXHAUSTED,
    429: grpc.StatusCode.RESOURCE_EXHAUSTED,
    503: grpc.StatusCode.UNAVAILABLE,
    504: grpc.StatusCode.DEADLINE_EXCEEDED,
}
# The path of each method's HTTP route. `{}` stands for the model that its request names.
PATHS = {
    "ServerLive": "/v2/health/live",
    "ServerReady": "/v2/health/ready",
    "ServerMetadata": "/v2",
    "ModelReady": "/v2/models/{}/ready",
    "ModelMetadata": "/v2/models/{}",
    "ModelConfig": "/v2/models/{}/config",
    "ModelStatistics": "/v2/models/{}/stats",
    "RepositoryIndex": "/v2/repository/index",
    "ModelInfer": "/v2/models/{}/infer",
}
# The response's headers that a call gets as metadata.
PASSED_ON = b"x-request-id", b"x-model-version", b"server-timing", b"retry-after"
# Headers that describe a gRPC call, and not the request that is made of it.
NOT_PASSED = "content-", "accept-", "inference-"
# Bytes by which a message may exceed the largest body, so that it gets HTTP's own error.
SLACK = 2**20


@dataclass
class _Reply:
    status: int = 500
    headers: dict[bytes, bytes] = field(default_factory=dict)
    body: bytes = b""

    async def take(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.status, self.headers = message["status"], dict(message["headers"])
        else:
            self.body += message.get("body", b"")


class GrpcServer:
    """Serves the `api` that is in force. A host's cells share the port, and the kernel spreads connections."""

    def __init__(self, api: Callable[[], Api], host: str, settings: Settings) -> None:
        self._api, self._timeout_s = api, settings.timeout_s
        largest = min(int(settings.max_body_mib * 2**20) + SLACK, 2**31 - 1)
        self._server = grpc.aio.server(options=[("grpc.max_receive_message_length", largest)])
        # On the wire a unary call is a stream of one message, which can then be left unread if it has no token.
        handlers = {
            name: grpc.stream_unary_rpc_method_handler(partial(GrpcServer._call, self, name))
            for name in PATHS
        }
        self._server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE, handlers)])
        try:
            self._server.add_insecure_port(f"{f'[{host}]' if ':' in host else host}:{settings.grpc_port}")
        except RuntimeError:
            raise ConfigError(
                f"cannot listen on {host} port {settings.grpc_port}; choose another --grpc-port"
            ) from None

    async def start(self) -> None:
        await self._server.start()

    async def stop(self) -> None:
        """Tells callers to connect anew, and finishes their calls."""
        await self._server.stop(self._timeout_s)

    async def _call(self, method: str, _: object, context: Any) -> bytes:
        headers = [
            (name.encode(), value.encode("latin-1", "replace"))
            for name, value in context.invocation_metadata()
            if isinstance(value, str) and not name.startswith(NOT_PASSED)
        ]
        request = getattr(service_pb2, f"{method}Request")()
        ask = partial(self._ask, method, request, headers, context)
        try:
            if not self._api().admits(
                dict(headers).get(b"authorization", b"").decode("latin-1"), PATHS[method]
            ):
                await ask()  # It is refused, and counted, as any other request without leave.
            request.ParseFromString(await asyncio.wait_for(context.read(), self._timeout_s) or b"")
            response = await (self._infer if method == "ModelInfer" else partial(_describe, method))(
                request, ask, context
            )
            return bytes(response.SerializeToString())
        except (DecodeError, RequestError) as error:
            await context.abort(CODES[400], str(error))
        except TimeoutError:
            await context.abort(CODES[408], f"the message did not arrive within {self._timeout_s:g} s")
        raise AssertionError("an abort raises")

    async def _infer(self, request: Any, ask: Callable[..., Awaitable[_Reply]], context: Any) -> Any:
        typed = not request.raw_input_contents and request.ByteSize() > SMALL_BODY
        head, raw = await asyncio.to_thread(http_body, request) if typed else http_body(request)
        left = context.time_remaining()
        # A parameter of the request's own comes before the query.
        query = b"" if left is None else b"deadline_ms=%d" % max(1000 * left, 1)
        reply = await ask((head, raw), query, [(b"inference-header-content-length", b"%d" % len(head))])
        split = int(reply.headers[b"inference-header-content-length"])
        return infer_response(reply.body[:split], reply.body[split:])

    async def _ask(
        self,
        method: str,
        request: Any,
        headers: list[tuple[bytes, bytes]],
        context: Any,
        body: tuple[bytes, ...] = (b"",),
        query: bytes = b"",
        more_headers: list[tuple[bytes, bytes]] | None = None,
    ) -> _Reply:
        """Makes the HTTP request. An error ends the call, unless it only says that something is not ready."""
        parts, reply = list(body), _Reply()

        async def receive() -> Message:
            if not parts:  # A caller who leaves cancels this whole task.
                await asyncio.Future()
            return {"type": "http.request", "body": parts.pop(0), "more_body": bool(parts)}

        scope = {
            "type": "http",
            "method": "POST" if method in ("ModelInfer", "RepositoryIndex") else "GET",
            "path": _path(method, request),
            "query_string": query,
            "headers": [*(more_headers or ()), *headers],
            "grpc": True,
        }
        await self._api()(scope, receive, reply.take)
        passed = [
            (name.decode(), value.decode("latin-1"))
            for name, value in reply.headers.items()
            if name in PASSED_ON
        ]
        context.set_trailing_metadata(passed)
        if reply.status != 200 and not (method.endswith("Ready") and reply.status in (404, 503)):
            message = f"status {reply.status}"
            with suppress(ValueError, KeyError):
                message = json.loads(reply.body)["error"]
            await context.abort(CODES.get(reply.status, grpc.StatusCode.INTERNAL), message, tuple(passed))
        return reply


async def _describe(method: str, request: Any, ask: Callable[..., Awaitable[_Reply]], _: object) -> Any:
    """Answers any method but inference. Those methods' messages have the same fields as HTTP's JSON."""
    reply = await ask((b'{"ready": true}' if getattr(request, "ready", False) else b"",))
    fields = json.loads(reply.body) if reply.status == 200 else {}
    wrapper = {"ModelConfig": "config", "RepositoryIndex": "models"}.get(method)
    response = getattr(service_pb2, f"{method}Response")()
    return ParseDict({wrapper: fields} if wrapper else fields, response, ignore_unknown_fields=True)


def _path(method: str, request: Any) -> str:
    name, version = (
        getattr(request, f"model_{part}", getattr(request, part, "")) for part in ("name", "version")
    )
    if method == "ModelStatistics" and not name:
        return "/v2/models/stats"
    return PATHS[method].format(f"{name}/versions/{version}" if version else name)
