"""The cell's own HTTP server.

Serve's direct ingress cannot keep to one port through a restart or an upgrade, and its HAProxy is one more
process in every request's way, with ports of its own on all interfaces.
"""

import asyncio
import resource
import socket
from collections.abc import Callable
from functools import partial
from heapq import nsmallest
from typing import cast

import uvicorn
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gcc_ray.display.logs import LogEvent
from gcc_ray.protocols.server.acceptor import Acceptor
from gcc_ray.protocols.server.connection import KEEP_ALIVE, Connection
from gcc_ray.protocols.server.shared_socket import url_of
from gcc_ray.protocols.server.tcp_info import MS_SINCE_DATA, tcp_info
from gcc_ray.ray_runtime.head import ask_head
from gcc_ray.ray_runtime.nodes import own_node_is_draining

# The share of the limit on open files that connections leave to Ray, the decoders and the log.
RESERVED_SHARE = 0.4
# Those never need more files than this.
MOST_RESERVED = 2048
# Seconds between looks for connections whose callers have run out of time.
SWEEP = 1.0


class Listener:
    """Serves HTTP on a listening socket. `requests` counts those that are open."""

    def __init__(
        self,
        listening: socket.socket,
        node_address: str,
        app: ASGIApp,
        neighbours: Callable[[], int],
        log: Callable[[LogEvent], None],
    ) -> None:
        if tcp_info(listening, MS_SINCE_DATA) is None:
            cause = "the kernel gives no TCP_INFO, so a deadline counts from when the cell reads its request"
            log(LogEvent("warning", "no_tcp_info", cause))
        self.url, self.requests = url_of(listening, node_address), 0
        self._socket, self._app, self._neighbours, self._closing = listening, app, neighbours, False
        self._acceptor: Acceptor | None = None
        config = uvicorn.Config(
            self._handle,
            interface="asgi3",
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=KEEP_ALIVE,
        )
        self._server = uvicorn.Server(config)
        self._connections = cast(set[Connection], self._server.server_state.connections)

    async def start(self) -> str:
        self._serving = asyncio.create_task(self._server.serve([]))  # It keeps the Date header fresh.
        while not self._server.started:
            await asyncio.wait([self._serving], timeout=0.01)
            if self._serving.done():
                self._serving.result()
        protocol = partial(Connection, self._server.config, self._server.server_state, {})
        self._acceptor = Acceptor(self._socket, protocol, self._neighbours, self._make_room)
        self._sweeping = asyncio.create_task(self._sweep())
        return self.url

    def stop_accepting(self) -> None:
        """Leaves new connections to the other cells. Each open one is answered once more, and told to close."""
        self._closing = True
        if self._acceptor:
            self._acceptor.stop()
        self._shutting = asyncio.create_task(self._shut_if_drained())

    async def _shut_if_drained(self) -> None:
        """Shuts the socket on a node that is being drained.

        Callers would wait there for a successor that never comes.
        """
        if await ask_head(own_node_is_draining):
            self._socket.close()

    async def _sweep(self) -> None:
        """Closes the connections whose callers are overdue. Time in which this process was frozen does not count."""
        while True:
            await asyncio.sleep(SWEEP)
            for connection in list(self._connections):
                connection.seconds_left -= SWEEP
                if connection.seconds_left <= 0:
                    connection.transport.abort()

    def _make_room(self, wanted: int) -> int:
        """How many more connections the limit on files allows now. The idlest are closed if that is too few."""
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        room = limit - min(int(RESERVED_SHARE * limit), MOST_RESERVED) - len(self._connections)
        if room < wanted:
            idle = (connection for connection in self._connections if not connection.owed_an_answer)
            for connection in nsmallest(wanted - room, idle, key=lambda each: each.heard_at):
                connection.transport.abort()
        return room

    async def _handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def sending(message: Message) -> None:
            starts = message["type"] == "http.response.start"
            if starts and (self._closing or scope["connection"].withholds_its_body):
                message["headers"] = [*message["headers"], (b"connection", b"close")]
            await send(message)

        self.requests += 1
        try:
            await self._app(scope, receive, sending)
        finally:
            self.requests -= 1
