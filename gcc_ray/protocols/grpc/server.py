"""A process's gRPC server. Tokens, limits, metrics and errors are those of the HTTP application that it calls."""

import asyncio
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from time import monotonic
from typing import Any

import grpc
from google.protobuf.json_format import ParseDict
from google.protobuf.message import DecodeError
from starlette.types import ASGIApp, Message
from tritonclient.grpc import service_pb2

from gcc_ray.cell.timeline import Timeline
from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError, GCCRayError
from gcc_ray.protocols.grpc.codes import code_for
from gcc_ray.protocols.grpc.fields import broken, check_size, split_raw
from gcc_ray.protocols.grpc.intake import WINDOW, Intake
from gcc_ray.protocols.grpc.messages import http_body, infer_response
from gcc_ray.protocols.grpc.port import check_port
from gcc_ray.protocols.http.endpoints import SMALL_BODY
from gcc_ray.protocols.http.exchange import usable_id
from gcc_ray.protocols.http.routes.tensors import NO_SHARED_MEMORY
from gcc_ray.scheduling import Caller

SERVICE = "inference.GRPCInferenceService"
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
# The methods whose requests have no fields, and so need not be read.
WITHOUT_FIELDS = "ServerLive", "ServerReady", "ServerMetadata"
NO_LOADING = (
    "this service does not load or unload models on request; change its files, and run `gcc-ray reload`"
)
# The protocol's other methods, and what their callers are told.
REFUSED = {
    "ModelStreamInfer": "this service has no streaming; call ModelInfer for each request, as infer and async_infer do",
    "SystemSharedMemoryStatus": NO_SHARED_MEMORY,
    "SystemSharedMemoryRegister": NO_SHARED_MEMORY,
    "SystemSharedMemoryUnregister": NO_SHARED_MEMORY,
    "CudaSharedMemoryStatus": NO_SHARED_MEMORY,
    "CudaSharedMemoryRegister": NO_SHARED_MEMORY,
    "CudaSharedMemoryUnregister": NO_SHARED_MEMORY,
    "RepositoryModelLoad": NO_LOADING,
    "RepositoryModelUnload": NO_LOADING,
    "TraceSetting": "this service has no trace settings; it follows OpenTelemetry's variables",
    "LogSettings": "this service has no log settings; it follows --log-format",
}
# The response's headers that a call gets as metadata.
PASSED_ON = b"x-request-id", b"x-model-version", b"server-timing", b"retry-after"
# Headers that describe a gRPC call, and not the request that is made of it.
NOT_PASSED = "content-", "accept-", "inference-"
# Bytes by which a message may exceed the largest body, so that it gets HTTP's own error.
SLACK = 2**20
HEAD_LENGTH = b"inference-header-content-length"


@dataclass
class _Request:
    """The HTTP request that a message stands for.

    - `body`: its pieces, which are let go of as they are read.
    - `refusal`: the error that it is to be answered with, if the message is of no use.
    """

    path: str
    body: list[bytes] = field(default_factory=lambda: [b""])
    headers: list[tuple[bytes, bytes]] = field(default_factory=list)
    refusal: GCCRayError | None = None

    async def receive(self) -> Message:
        if not self.body:  # A caller who leaves, or whose own deadline passes, cancels this whole task.
            await asyncio.Future()
        return {"type": "http.request", "body": self.body.pop(0), "more_body": bool(self.body)}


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
    """Serves gRPC through the HTTP application. A host's cells share the port.

    `admits` gives the caller whom an Authorization header names, if that may use a path.
    """

    def __init__(
        self, app: ASGIApp, admits: Callable[[str, str], Caller | None], host: str, settings: Settings
    ) -> None:
        assert settings.grpc_port
        self._app, self._admits = app, admits
        self._host, self._port, self._timeout_s = host, settings.grpc_port, settings.timeout_s
        limit = int(settings.max_body_mib * 2**20)
        self._intake = Intake(limit, settings.timeout_s)
        # Large messages are parsed one at a time, since each is copied meanwhile.
        self._parser = ThreadPoolExecutor(1, "grpc")
        options = {
            "grpc.max_receive_message_length": min(limit + SLACK, 2**31 - 1),
            # Or gRPC would widen every call's window, and hold the messages that are not being read.
            "grpc.http2.bdp_probe": 0,
            "grpc.http2.lookahead_bytes": WINDOW,
        }
        self._server = grpc.aio.server(options=list(options.items()))
        # On the wire a unary call is a stream of one message, which can then be left unread.
        handlers = {
            name: grpc.stream_unary_rpc_method_handler(partial(GrpcServer._call, self, name))
            for name in PATHS
        }
        for name in REFUSED:
            handlers[name] = grpc.stream_unary_rpc_method_handler(partial(_refuse, name))
        self._server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE, handlers)])

    async def start(self) -> None:
        host, port = self._host, self._port
        await asyncio.to_thread(check_port, host, port)
        try:
            self._server.add_insecure_port(f"[{host}]:{port}" if ":" in host else f"{host}:{port}")
        except RuntimeError:
            raise ConfigError(f"cannot listen on {host} port {port}; choose another --grpc-port") from None
        await self._server.start()

    async def stop(self) -> None:
        """Tells callers to connect anew, and finishes their calls."""
        await self._server.stop(self._timeout_s)
        self._parser.shutdown(wait=False)

    async def _call(self, method: str, _: object, context: Any) -> bytes:
        timeline = Timeline(monotonic())
        headers = [
            (name.encode(), value.encode("latin-1", "replace"))
            for name, value in context.invocation_metadata()
            if isinstance(value, str) and not name.startswith(NOT_PASSED)
        ]
        authorization = dict(reversed(headers)).get(b"authorization", b"").decode("latin-1")
        request = await self._read(method, authorization, context)
        if request.refusal and method != "ModelInfer":
            await context.abort(grpc.StatusCode[code_for(request.refusal.status)], str(request.refusal))
        scope = {
            "type": "http",
            "method": "POST" if method in ("ModelInfer", "RepositoryIndex") else "GET",
            "path": request.path,
            "query_string": b"",
            "headers": [*headers, *request.headers],
            "grpc": f"{SERVICE}/{method}",
            "timeline": timeline,
            "refusal": request.refusal,
        }
        reply = _Reply()
        await self._app(scope, request.receive, reply.take)
        await _pass_on(method, reply, context)
        return bytes(_response(method, reply).SerializeToString())

    async def _read(self, method: str, authorization: str, context: Any) -> _Request:
        """Reads a call's message. One without a fit token is left unread, and its HTTP request is then refused."""

        async def arrive() -> _Request:
            message = await context.read() or b""
            if len(message) < SMALL_BODY:
                return _http_request(method, message)
            return await asyncio.get_running_loop().run_in_executor(
                self._parser, _http_request, method, message
            )

        unread = _Request(PATHS[method])
        if method in WITHOUT_FIELDS or not (caller := self._admits(authorization, unread.path)):
            return unread
        try:
            return await self._intake.take(arrive, caller)
        except GCCRayError as error:
            return _Request(unread.path, refusal=_without_its_frames(error))


async def _refuse(method: str, _: object, context: Any) -> None:
    await context.abort(grpc.StatusCode.UNIMPLEMENTED, f"{method}: {REFUSED[method]}")


def _http_request(method: str, message: bytes) -> _Request:
    """Turns a serialised message into its HTTP request, which keeps no other copy of the tensor."""
    check_size(message, has_a_tensor=method == "ModelInfer")
    raws: list[memoryview] = []
    if len(message) >= SMALL_BODY:
        message, raws = split_raw(message)
    try:
        parsed = getattr(service_pb2, f"{method}Request").FromString(message)
    except DecodeError:
        raise broken() from None
    request = _Request(_path(method, parsed))
    if method == "RepositoryIndex" and parsed.ready:
        request.body = [b'{"ready": true}']
    if method == "ModelInfer":
        if parsed.id:
            request.headers.append((b"x-request-id", usable_id(parsed.id).encode()))
        try:
            request.body = http_body(parsed, raws)
        except GCCRayError as error:
            request.refusal = _without_its_frames(error)
        request.headers.append((HEAD_LENGTH, b"%d" % len(request.body[0])))
    return request


def _without_its_frames(error: GCCRayError) -> GCCRayError:
    """A copy of an error. The original's frames hold the message."""
    return type(error)(str(error))


async def _pass_on(method: str, reply: _Reply, context: Any) -> None:
    """Gives a call the reply's headers. An error ends the call, unless it only says that something is not ready."""
    passed = [
        (name.decode(), value.decode("latin-1")) for name, value in reply.headers.items() if name in PASSED_ON
    ]
    context.set_trailing_metadata(passed)
    if reply.status != 200 and not (method.endswith("Ready") and reply.status in (404, 503)):
        message = f"status {reply.status}"
        with suppress(ValueError, KeyError):
            message = json.loads(reply.body)["error"]
        await context.abort(grpc.StatusCode[code_for(reply.status)], message, tuple(passed))


def _response(method: str, reply: _Reply) -> Any:
    """The message for a reply. But for inference, each has the same fields as HTTP's JSON."""
    if method == "ModelInfer":
        split = int(reply.headers[HEAD_LENGTH])
        return infer_response(reply.body[:split], reply.body[split:])
    fields = json.loads(reply.body) if reply.status == 200 else {}
    wrapper = {"ModelConfig": "config", "RepositoryIndex": "models"}.get(method)
    response = getattr(service_pb2, f"{method}Response")()
    return ParseDict({wrapper: fields} if wrapper else fields, response, ignore_unknown_fields=True)


def _path(method: str, request: Any) -> str:
    if method == "RepositoryIndex":
        return PATHS[method]
    if method == "ModelInfer":
        name, version = request.model_name, request.model_version
    else:
        name, version = request.name, request.version
    if method == "ModelStatistics" and not name:
        return "/v2/models/stats"
    return PATHS[method].format(f"{name}/versions/{version}" if version else name)
