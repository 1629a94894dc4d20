"""One request and its response, in bare ASGI."""

import asyncio
from random import randbytes
from time import monotonic

from starlette.types import Message, Receive, Scope, Send

from gcc_ray.cell.gateway import Gateway
from gcc_ray.cell.timeline import LONGEST_ID, Timeline
from gcc_ray.protocols.http.responses import JSON, Headers
from gcc_ray.protocols.server.connection import Connection

SERVER_TIMING = ", ".join(f"{stage};dur=%.1f" for stage in Timeline(0).timings(0)).encode()
# The keys of a request's scope that can be asked for as headers, as HTTP/2 has it for the method and the path.
PSEUDO_HEADERS = {
    b":method": "method",
    b":path": "path",
    b":scheme": "scheme",
    b":route": "template",
    b":grpc": "grpc",
}


def usable_id(given: str) -> str:
    """An id from a request's body, as a header can carry it: short, and in printable ASCII."""
    return given[:LONGEST_ID].encode("unicode_escape").decode().strip()


class Exchange:
    """One request, with the means to read its body and to respond.

    It gives the request an id, and cancels its task if the caller leaves after sending the body. With `timed`, the
    response gets the header Server-Timing.
    """

    def __init__(self, scope: Scope, receive: Receive, send: Send, timed: bool = False) -> None:
        self.scope, self._receive, self._send, self._timed = scope, receive, send, timed
        self._headers: dict[bytes, bytes] = dict(reversed(scope["headers"]))
        # Neither of these comes through Serve's proxy. A gRPC call has only the timeline.
        self._connection: Connection | None = scope.get("connection")
        self.timeline: Timeline = scope.get("timeline") or Timeline(monotonic(), proxied=True)
        self.id = self.header(b"x-request-id") or randbytes(16).hex()
        self.status = 499  # Until there is an answer: the caller has gone.
        self.abandoned = False
        self.gateway: Gateway | None = None  # Once it has named its model.
        self.body: bytes | None = scope.get("body")  # Once it has been read.
        self._task = asyncio.current_task()
        self._watcher: asyncio.Task[None] | None = None

    def header(self, name: bytes) -> str | None:
        if name in PSEUDO_HEADERS:
            return self.scope.get(PSEUDO_HEADERS[name])
        value = self._headers.get(name)
        return None if value is None else value.decode("latin-1")

    @property
    def whole(self) -> bool:
        """Whether the body is known to be all there, so that receiving it will not wait."""
        return "whole" in self.scope

    async def receive(self) -> Message:
        message = await self._receive()
        if message["type"] == "http.request" and not message.get("more_body"):
            if self._connection:
                self._connection.watch(self._abandon)
            else:
                self._watcher = asyncio.create_task(self._watch())
        return message

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.close()
            self.status = message["status"]
            headers = message["headers"] = list(message["headers"])
            if self._connection or "grpc" in self.scope:  # Serve's proxy adds its own.
                headers.append((b"x-request-id", self.id.encode("latin-1")))
            if self.gateway and (version := self.gateway.cell.version):
                headers.append((b"x-model-version", version.encode()))
            if self._timed:
                timings = self.timeline.timings(monotonic() - self.timeline.began)
                headers.append((b"server-timing", SERVER_TIMING % tuple(timings.values())))
        await self._send(message)

    async def respond(self, body: bytes, headers: Headers = (JSON,), status: int = 200) -> None:
        length = b"content-length", b"%d" % len(body)
        if self._connection and self.scope["method"] != "HEAD":
            self._connection.join_the_next_head()
        await self.send({"type": "http.response.start", "status": status, "headers": [length, *headers]})
        await self._send({"type": "http.response.body", "body": body})

    def close(self) -> None:
        if self._connection and self._connection.on_lost == self._abandon:
            self._connection.on_lost = None
        if self._watcher:
            self._watcher.cancel()

    def _abandon(self) -> None:
        if self._task:
            self.abandoned = True
            self._task.cancel()

    async def _watch(self) -> None:
        if (await self._receive())["type"] == "http.disconnect":
            self._abandon()
