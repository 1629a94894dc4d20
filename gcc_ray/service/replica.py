"""The cell as Serve sees it. Serve takes it for running only while a request would be answered."""

import asyncio
import gc
import os
from dataclasses import dataclass, replace
from time import monotonic

import ray
from ray import serve
from ray.serve.schema import ApplicationStatus
from starlette.types import ASGIApp

from gcc_ray.cluster.manager import dismiss_all
from gcc_ray.errors import GCCRayError, UnavailableError
from gcc_ray.logs import Event
from gcc_ray.ray_runtime.head import ask_head
from gcc_ray.service.cell.cell import Cell
from gcc_ray.service.cell.gateway import Gateway
from gcc_ray.service.exposure import exposure
from gcc_ray.service.http.api import create_api
from gcc_ray.service.membership.peers import TICK
from gcc_ray.service.membership.rpc import DEPLOYMENT, INBOX, Channel, cluster_name
from gcc_ray.service.rollout import Rollout
from gcc_ray.service.served import ServedModel
from gcc_ray.service.server.listener import Listener
from gcc_ray.service.server.shared_socket import join

# Seconds in which a new cell usually takes over the workers. Callers had better wait than get a 503.
TAKING_OVER = 2.0
# Seconds without a request after which a cell that is leaving takes its callers for gone.
IDLE_BEFORE_EXIT = 1.0
# Seconds in which a load balancer sees two probes fail, a second apart, and stops sending connections.
PROBES_FAIL = 4.0
# Seconds in which `gcc-ray serve` fetches a cell's log. It asks every second.
LOG_FETCHED = 1.5
# Seconds between counts of the workers, while a deployment waits for them.
RECOUNT = 0.5
# New objects between collections. At Python's 700, those of the requests in flight would set off several a
# second, which pause the loop and find nothing.
YOUNG_OBJECTS = 5000
HAS_RUN = ApplicationStatus.RUNNING, ApplicationStatus.UNHEALTHY


@dataclass(frozen=True)
class ReplicaConfig:
    """Plain data that equals its copy: otherwise Serve deploys it anew, for ever."""

    models: tuple[ServedModel, ...]
    listens: bool
    launched: bool


class Replica:
    """One process, with a cell for each model. They share only the event loop and the listening socket."""

    async def __init__(self, config: ReplicaConfig, *_other_deployments: object) -> None:  # type: ignore[misc]
        _confine_replica_port()
        settings, self._application = config.models[0].settings, serve.get_replica_context().app_name
        self._listener: Listener | None = None
        listening = None
        if config.listens:
            address = ray.util.get_node_ip_address()
            listening = await asyncio.to_thread(join, settings.host, settings.port, address, cluster_name())
        hosts = [listening.getsockname()[0]] if listening else []
        if not (config.launched or settings.token):
            hosts += await ask_head(_proxy_hosts)
        if warning := exposure(settings, hosts):
            Event("warning", "no_token", warning).write(settings.log_format)
        first = config.launched and await self._status() not in HAS_RUN
        self._cells = [self._cell_for(model, first) for model in config.models]
        INBOX.expect(
            events=lambda: [event for cell in self._cells for event in cell.take_events()],
            drain=lambda: sum(cell.drain() for cell in self._cells),
        )
        self._api = create_api(*map(Gateway, self._cells), warning=warning)
        self._listener = Listener(listening, address, self._api, self._neighbours) if listening else None
        self._rollouts = {cell: Rollout(cell) for cell in self._cells}
        self._exiting = asyncio.create_task(self._exit_on_a_fault())
        await self._start()
        gc.set_threshold(YOUNG_OBJECTS)
        gc.freeze()  # A full collection over what is here to stay would make requests late.
        # Serve's proxy would pass no request on meanwhile, so only cells with a port of their own can wait.
        if listening and not (config.launched or any(rollout.upgrade for rollout in self._rollouts.values())):
            await self._fill()
        self._answering_at = monotonic()
        self._vacating = (
            asyncio.create_task(self._vacate()) if any(cell.scaling for cell in self._cells) else None
        )

    def __serve_build_asgi_app__(self) -> ASGIApp:
        return self._api

    async def check_health(self) -> None:
        """Its successor then waits for a worker, and until then Serve says that the service is unhealthy.

        While any model answers, the process stays.
        """
        if any(not cell.cause or cell.draining for cell in self._cells):
            self._answering_at = monotonic()
        elif monotonic() > self._answering_at + self._cells[0].settings.timeout_s:
            raise UnavailableError(self._cells[0].cause)

    async def __del__(self) -> None:
        """Serve calls this when it stops the replica."""
        if not (cells := getattr(self, "_cells", None)) or cells[0].leaving:
            return
        for cell in cells:
            cell.leaving = True
        await asyncio.gather(self._stop_accepting(), *(cell.see_out_notices() for cell in cells))
        quiet_since = monotonic() - IDLE_BEFORE_EXIT * cells[0].draining
        while monotonic() < quiet_since + IDLE_BEFORE_EXIT or self._busy:
            quiet_since = monotonic() if self._busy else quiet_since
            await asyncio.sleep(TICK / 10)
        await self._close(for_good=False)
        if await self._status() in (ApplicationStatus.DELETING, None):
            await ask_head(dismiss_all, f"{self._application}/")

    async def _stop_accepting(self) -> None:
        """A load balancer goes on sending connections until its probes have failed, so those fail first.

        That is needless if the service is shutting down, or if a cell that stays shares the socket.
        """
        first = self._cells[0]
        if (
            self._listener
            and first.url
            and not (first.draining or first.has_staying_neighbour or first.faulty)
        ):
            first.turning_away = True
            await asyncio.sleep(PROBES_FAIL)
        for cell in self._cells:
            cell.url = None
        if self._listener:
            self._listener.stop_accepting()

    async def _exit_on_a_fault(self) -> None:
        """Serve then starts a sound cell, which takes over the workers."""
        while not any(cell.faulty for cell in self._cells):
            await asyncio.sleep(TICK)
        try:
            await asyncio.sleep(LOG_FETCHED)
            await self.__del__()
        finally:
            os._exit(1)

    def _cell_for(self, model: ServedModel, first: bool) -> Cell:
        owner = model.owner(self._application, ray.get_runtime_context().get_actor_name() or "")
        return Cell(
            model.settings, model.job, replace(owner, first=first), Channel(self._application, model.key)
        )

    async def _close(self, for_good: bool) -> None:
        for cell in self._cells:
            cell.leaving = True
        await asyncio.gather(*(cell.close(for_good) for cell in self._cells))

    async def _vacate(self) -> None:
        """Ray's autoscaler releases no node on which an actor runs."""
        while not any(cell.vacating for cell in self._cells):
            await asyncio.sleep(RECOUNT)
        for cell in self._cells:
            cell.vacating = True
        while any(cell.coordinator.manager.handles for cell in self._cells):
            await asyncio.sleep(RECOUNT)
        await self.__del__()
        os._exit(0)

    def _neighbours(self) -> int:
        return self._cells[0].neighbours_at(self._listener.url) if self._listener else 0

    @property
    def _busy(self) -> bool:
        return any(cell.coordinator.inputs for cell in self._cells) or bool(
            self._listener and self._listener.requests
        )

    async def _start(self) -> None:
        """A deployment fails if no model loads, or if one that the old deployment serves does not.

        Otherwise the rest start without it, and its workers go on trying. So they do in a service that has run.
        """
        cells, listener, began, fatal = self._cells, self._listener, monotonic(), True
        failed: dict[Cell, GCCRayError] = {}
        while True:
            started = set()
            for cell, rollout in self._rollouts.items():
                try:
                    caught_up, loaded = rollout.caught_up(), cell.started()
                    cell.coordinator.check_twin()
                    started |= {cell} if caught_up and loaded else set()
                    failed = {other: error for other, error in failed.items() if other not in started}
                except GCCRayError as error:
                    failed[cell] = error
            stoppers = [
                error
                for cell, error in failed.items()
                if len(failed) == len(cells) or self._rollouts[cell].upgrade
            ]
            if stoppers and (fatal := fatal and await self._status() not in HAS_RUN):
                await self._close(for_good=True)
                raise stoppers[0]
            done = started and len(started) + len(failed) == len(cells)
            if (
                listener
                and not cells[0].url
                and (done or (not self._neighbours() and monotonic() > began + TAKING_OVER))
            ):
                url = await listener.start()
                for cell in cells:
                    cell.url = url
            if done:
                for cell, problem in failed.items():
                    cell.log(Event("error", "model_failed", f"the other models start without it: {problem}"))
                    del self._rollouts[cell]
                return
            await asyncio.sleep(TICK / 2)

    async def _fill(self) -> None:
        """The head's cells answer, but keep Serve from saying RUNNING until every worker is ready.

        KubeRay takes that word as leave to delete the old cluster, which cannot be seen from here.
        """
        for cell, rollout in (
            self._rollouts.items() if serve.get_replica_context().deployment == DEPLOYMENT else ()
        ):
            while not (cell.leaving or await self._status() in HAS_RUN or await rollout.whole()):
                await asyncio.sleep(RECOUNT)

    async def _status(self) -> ApplicationStatus | None:
        application = (await ask_head(serve.status)).applications.get(self._application)
        return application.status if application else None


def _proxy_hosts() -> list[str]:
    """Where Serve's proxy listens, if there is one. A configuration that names no host gets all interfaces."""
    from ray.serve.context import _get_global_client

    client = _get_global_client()
    host = client and client.http_config.host
    return [host] if host and serve.status().proxies else []


def _confine_replica_port() -> None:
    """Each replica opens a gRPC port that unpickles what it is sent, on all interfaces and with no setting
    for it. This runs just before, and has it listen on the node's own address: loopback, when embedded.
    """
    from ray._common.tls_utils import add_port_to_grpc_server
    from ray.serve._private import replica

    host = ray.util.get_node_ip_address()
    address = f"[{host}]:0" if ":" in host else f"{host}:0"
    replica.add_port_to_grpc_server = lambda server, _: add_port_to_grpc_server(server, address)  # type: ignore
