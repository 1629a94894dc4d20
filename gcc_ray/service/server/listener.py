"""The cell's own HTTP server.

Serve's direct ingress cannot keep to one port through a restart or an upgrade, and its HAProxy is one more
process in every request's way, with ports of its own on all interfaces.
"""

import asyncio
import socket
from collections.abc import Callable
from functools import partial

import uvicorn
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gcc_ray.ray_runtime.head import ask_head
from gcc_ray.ray_runtime.nodes import own_node_is_draining
from gcc_ray.service.server.acceptor import Acceptor
from gcc_ray.service.server.connection import Connection
from gcc_ray.service.server.shared_socket import url_of

# Longer than load balancers keep an idle connection, so that they never send into one that is closing.
KEEP_ALIVE = 90


class Listener:
    """`requests` counts those that are open."""

    def __init__(
        self, listening: socket.socket, node_address: str, app: ASGIApp, neighbours: Callable[[], int]
    ) -> None:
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

    async def start(self) -> str:
        self._serving = asyncio.create_task(self._server.serve([]))  # It keeps the Date header fresh.
        while not self._server.started:
            await asyncio.wait([self._serving], timeout=0.01)
            if self._serving.done():
                self._serving.result()
        protocol = partial(Connection, self._server.config, self._server.server_state, {})
        self._acceptor = Acceptor(self._socket, protocol, self._neighbours)
        return self.url

    def stop_accepting(self) -> None:
        """Other cells take the new connections. Each open one is answered once more, and told to close."""
        self._closing = True
        if self._acceptor:
            self._acceptor.stop()
        self._shutting = asyncio.create_task(self._shut_if_drained())

    async def _shut_if_drained(self) -> None:
        """Callers wait at the socket for a successor. On such a node none comes, so they are refused at once."""
        if await ask_head(own_node_is_draining):
            self._socket.close()

    async def _handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def sending(message: Message) -> None:
            if self._closing and message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], (b"connection", b"close")]
            await send(message)

        self.requests += 1
        try:
            await self._app(scope, receive, sending)
        finally:
            self.requests -= 1
