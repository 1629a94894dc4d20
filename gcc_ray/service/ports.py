"""When a process takes connections, on its HTTP and gRPC ports."""

import asyncio
import socket
from time import monotonic
from typing import TYPE_CHECKING

import ray
from ray.exceptions import RayError

from gcc_ray.cell.process import Process
from gcc_ray.config.settings import Settings
from gcc_ray.control.changes.deployment import ProcessReport
from gcc_ray.control.membership.peers import QUIET, TICK
from gcc_ray.control.membership.rpc import Processes
from gcc_ray.protocols.server.listener import Listener
from gcc_ray.service.cells import Cells

if TYPE_CHECKING:
    from gcc_ray.protocols.grpc.server import GrpcServer

# Seconds in which a new cell usually takes over the workers. Callers had better wait than get a 503.
TAKING_OVER = 2.0
# Seconds in which a load balancer sees two probes fail, a second apart, and stops sending connections.
PROBES_FAIL = 4.0


class Ports:
    """One process's ports. Its *neighbours* are the other processes that take connections at the same socket.

    Without a `listening` socket, its HTTP requests come through Serve's proxy.
    """

    def __init__(
        self, listening: socket.socket | None, process: Process, cells: Cells, processes: Processes
    ) -> None:
        self._process, self._cells, self._processes = process, cells, processes
        self._host: str | None = None
        self._listener: Listener | None = None
        self._grpc: GrpcServer | None = None
        if listening:
            self._host = listening.getsockname()[0]
            self._listener = Listener(
                listening, ray.util.get_node_ip_address(), cells, self._count_neighbours, process.log
            )

    @property
    def requests(self) -> int:
        """The HTTP requests that are open."""
        return self._listener.requests if self._listener else 0

    async def open_http(self) -> None:
        """Takes connections once the process has started, and can answer for every model that a neighbour can.

        With no neighbour, it begins sooner, so that callers learn why there is no answer.
        """
        began, process = monotonic(), self._process
        while self._listener and not process.leaving:
            if process.started or monotonic() > began + TAKING_OVER:
                neighbours = await self._neighbours()
                as_able = all(neighbour.answers <= self._cells.answering for neighbour in neighbours)
                if not neighbours or (process.started and as_able):
                    process.url = await self._listener.start()
                    return
                await asyncio.sleep(TICK)
            await asyncio.sleep(TICK / 2)

    async def open_grpc(self, settings: Settings) -> None:
        if settings.grpc_port:
            from gcc_ray.protocols.grpc.server import GrpcServer

            self._grpc = GrpcServer(self._cells, self._cells.admits, self._host or settings.host, settings)
            await self._grpc.start()

    async def close(self, with_notice: bool) -> None:
        """Stops taking connections.

        With notice, it first fails the readiness probe for as long as a load balancer needs to see that. That is
        needless if a neighbour stays.
        """
        process = self._process
        if process.url and with_notice:
            await asyncio.sleep(QUIET * TICK)  # Serve may be about to tell its neighbours too.
            if all(neighbour.leaving for neighbour in await self._neighbours()):
                process.turning_away = True
                await asyncio.sleep(PROBES_FAIL)
        process.url = None
        if self._listener:
            self._listener.stop_accepting()
        if self._grpc:
            await self._grpc.stop()

    async def _neighbours(self) -> list[ProcessReport]:
        assert self._listener
        try:
            reports: list[ProcessReport] = await self._processes.ask("report")
        except RayError:  # The head is away, which the cells log. It is safe to act as if alone.
            return []
        return [
            each for each in reports if each.url == self._listener.url and each.name != self._process.name
        ]

    def _count_neighbours(self) -> int:
        """Counts those that answer, from their heartbeats. It is asked for each connection, and cannot wait."""
        assert self._listener
        return self._cells.routed[0].peers.neighbours_at(self._listener.url)
