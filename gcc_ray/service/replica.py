"""The cell as Serve sees it. Serve takes it for running only while a request would be answered."""

import asyncio
import gc
import os
from dataclasses import dataclass
from time import monotonic

import ray
from ray import serve
from ray.serve.schema import ApplicationStatus
from starlette.types import ASGIApp

from gcc_ray.cluster.directory import ask_head
from gcc_ray.cluster.hiring import Employer, dismiss_all
from gcc_ray.cluster.job import Job
from gcc_ray.config import Settings
from gcc_ray.errors import GCCRayError, UnavailableError
from gcc_ray.logs import Event
from gcc_ray.service.cell.cell import Cell
from gcc_ray.service.cell.doorway import join
from gcc_ray.service.cell.gateway import Gateway
from gcc_ray.service.cell.listener import Listener
from gcc_ray.service.cell.peers import TICK
from gcc_ray.service.cell.post import DEPLOYMENT, cluster_name
from gcc_ray.service.exposure import exposure
from gcc_ray.service.http.api import create_api
from gcc_ray.service.rollout import Rollout

# Seconds in which a new cell usually takes over the workers. Callers had better wait than get a 503.
TAKING_OVER = 2.0
# Seconds without a request after which a cell that is leaving takes its callers for gone.
LULL = 1.0
# Seconds between counts of the workers, while a deployment waits for them.
RECOUNT = 0.5
# New objects between collections. At Python's 700, those of the requests in flight would set off several a
# second, which pause the loop and find nothing.
YOUNG_OBJECTS = 5000
HAS_RUN = ApplicationStatus.RUNNING, ApplicationStatus.UNHEALTHY


@dataclass(frozen=True)
class Blueprint:
    """Plain data that equals its copy: otherwise Serve deploys it anew, for ever."""

    settings: Settings
    job: Job
    generation: str
    listens: bool
    launched: bool


class Replica:
    async def __init__(self, blueprint: Blueprint, *_other_deployments: object) -> None:  # type: ignore[misc]
        _confine_replica_port()
        settings, application = blueprint.settings, serve.get_replica_context().app_name
        name = ray.get_runtime_context().get_actor_name() or ""
        self._employer = Employer(application, blueprint.generation, name)
        self._listener: Listener | None = None
        door = None
        if blueprint.listens:
            address = ray.util.get_node_ip_address()
            door = await asyncio.to_thread(join, settings.host, settings.port, address, cluster_name())
        hosts = [door.getsockname()[0]] if door else []
        if not (blueprint.launched or settings.token):
            hosts += await ask_head(_proxy_hosts)
        if warning := exposure(settings, hosts):
            Event("warning", "no_token", warning).write(settings.log_format)
        self._cell = Cell(settings, blueprint.job, self._employer)
        self._api = create_api(Gateway(self._cell), warning)
        self._listener = Listener(door, address, self._api, self._neighbours) if door else None
        self._rollout = Rollout(self._cell)
        await self._start()
        gc.set_threshold(YOUNG_OBJECTS)
        gc.freeze()  # A full collection over what is here to stay would make requests late.
        # Serve's proxy would pass no request on meanwhile, so only cells with a port of their own can wait.
        if door and not (blueprint.launched or self._rollout.upgrade):
            await self._fill()
        self._answering_at = monotonic()
        self._vacating = asyncio.create_task(self._vacate()) if self._cell.scaling else None

    def __serve_build_asgi_app__(self) -> ASGIApp:
        return self._api

    async def check_health(self) -> None:
        """Its successor then waits for a worker, and until then Serve says that the service is unhealthy."""
        cell = self._cell
        if not cell.cause or cell.draining:
            self._answering_at = monotonic()
        elif monotonic() > self._answering_at + cell.settings.timeout_s:
            raise UnavailableError(cell.cause)

    async def __del__(self) -> None:
        """Serve calls this when it stops the replica."""
        if not (cell := getattr(self, "_cell", None)) or cell.leaving:
            return
        cell.leaving, cell.url = True, None
        if self._listener:
            self._listener.stop_accepting()
        quiet_since = monotonic() - LULL * cell.draining
        while monotonic() < quiet_since + LULL or self._busy:
            quiet_since = monotonic() if self._busy else quiet_since
            await asyncio.sleep(TICK / 10)
        await cell.close(for_good=False)
        if await self._status() in (ApplicationStatus.DELETING, None):
            await ask_head(dismiss_all, f"{self._employer.service}/")

    async def _vacate(self) -> None:
        """Ray's autoscaler releases no node on which an actor runs."""
        cell = self._cell
        while not cell.vacating or cell.coordinator.hiring.hires:
            await asyncio.sleep(RECOUNT)
        await self.__del__()
        os._exit(0)

    def _neighbours(self) -> int:
        return self._cell.neighbours_at(self._listener.url) if self._listener else 0

    @property
    def _busy(self) -> bool:
        return bool(self._cell.coordinator.inputs or (self._listener and self._listener.requests))

    async def _start(self) -> None:
        """A bad model or twin fails a deployment. In a service that has run, the cell carries on."""
        cell, listener, began, fatal = self._cell, self._listener, monotonic(), True
        while True:
            started = False
            try:
                loaded = cell.started()
                cell.coordinator.check_twin()
                started = self._rollout.caught_up() and loaded
            except GCCRayError:
                if fatal := fatal and await self._status() not in HAS_RUN:
                    cell.leaving = True
                    await cell.close(for_good=True)
                    raise
            if listener and not cell.url:
                alone = not cell.neighbours_at(listener.url)
                if started or (alone and monotonic() > began + TAKING_OVER):
                    cell.url = await listener.start()
            if started:
                return
            await asyncio.sleep(TICK / 2)

    async def _fill(self) -> None:
        """The head's cells answer, but keep Serve from saying RUNNING until every worker is ready.

        KubeRay takes that word as leave to delete the old cluster, which cannot be seen from here.
        """
        if serve.get_replica_context().deployment == DEPLOYMENT:
            while not (self._cell.leaving or await self._status() in HAS_RUN or await self._rollout.whole()):
                await asyncio.sleep(RECOUNT)

    async def _status(self) -> ApplicationStatus | None:
        application = (await ask_head(serve.status)).applications.get(self._employer.service)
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
