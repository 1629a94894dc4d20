"""One caller's connection to the cell's own HTTP server."""

import asyncio
import socket
import struct
import sys
from collections.abc import Callable
from contextlib import suppress
from time import clock_getres, monotonic
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from gcc_ray.service.cell.gateway import Arrival

# Linux's `tcp_info`, as far as the milliseconds since data last came.
LAST_DATA = struct.Struct("52xI")
# It counts in ticks of the kernel, which are the resolution of CLOCK_MONOTONIC_COARSE.
KERNEL_TICK = clock_getres(6)


class Connection(HttpToolsProtocol):
    """Uvicorn's protocol, which also says when each request came, and calls `on_lost` if its caller leaves.

    ASGI has no word for the first, and would take a task for each request to learn the second. A request's
    scope gets its `connection`, its `arrival`, and `whole` once the body is all there.
    """

    on_lost: Callable[[], None] | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._joining = _Joining(transport)
        super().connection_made(cast(asyncio.Transport, self._joining))
        self._socket = transport.get_extra_info("socket")

    def watch(self, on_lost: Callable[[], None]) -> None:
        self.on_lost = on_lost
        self.flow.resume_reading()  # Uvicorn stops after a large body, and would not see the caller leave.

    def join_the_next_head(self) -> None:
        """To the body that follows it at once. Apart, they take two packets, and wake the caller twice."""
        self._joining.head = b""

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self.on_lost:
            self.on_lost()

    def data_received(self, data: bytes) -> None:
        self._data = data
        super().data_received(data)
        self._data = b""

    def _should_upgrade(self) -> bool:
        """Java's client and `curl --http2` offer an upgrade, and the parser then stops before the body."""
        return any(name == b"upgrade" for name, _ in self.headers)

    def handle_websocket_upgrade(self) -> None:
        """Uvicorn calls this for that. The offer is declined: a new parser reads the request without it."""
        stopped = sys.exception()
        assert isinstance(stopped, httptools.HttpParserUpgrade)
        start = b"%s %s HTTP/%s" % (
            self.parser.get_method(),
            self.url,
            self.parser.get_http_version().encode(),
        )
        head = [start, *(b"%s: %s" % header for header in self.headers if header[0] != b"upgrade")]
        self.parser = httptools.HttpRequestParser(self)
        self.data_received(b"\r\n".join([*head, b"", self._data[stopped.args[0] :]]))

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self.scope.update(connection=self, arrival=Arrival(monotonic() - self._unread_for()))  # type: ignore[call-arg]

    def on_message_complete(self) -> None:
        super().on_message_complete()
        self.scope.update(whole=True)  # type: ignore[call-arg]

    def _unread_for(self) -> float:
        """The seconds, at least, for which the data has lain in the kernel. A flooded cell reads it late."""
        with suppress(OSError, struct.error):
            info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, LAST_DATA.size)
            return float(max(LAST_DATA.unpack(info)[0] / 1000 - KERNEL_TICK, 0))
        return 0


class _Joining:
    """A transport. While `head` is empty, it keeps the next write there, to go out with the one after."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.head: bytes | None = None
        self._transport, self.is_closing = transport, transport.is_closing

    def write(self, data: bytes) -> None:
        if self.head == b"":
            self.head = data
        else:
            self._transport.write(self.head + data if self.head else data)
            self.head = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)
