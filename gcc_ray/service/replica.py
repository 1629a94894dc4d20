"""A process of the service, as Serve sees it. Serve takes it for running only while a request would be answered."""

import asyncio
import gc
import os
import socket
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from time import monotonic

import ray
from ray import serve
from ray.exceptions import RayError
from ray.serve.schema import ApplicationStatus
from starlette.types import ASGIApp

from gcc_ray.cell.process import Process
from gcc_ray.cluster.actors import dismiss_all
from gcc_ray.control.changes.catalog import Catalog, Store
from gcc_ray.control.changes.change import Changer
from gcc_ray.control.changes.commands import Command
from gcc_ray.control.changes.deployment import Deployment, ProcessReport
from gcc_ray.control.changes.rollout import Say
from gcc_ray.control.membership.peers import TICK
from gcc_ray.control.membership.rpc import DEPLOYMENT, INBOX, Processes, cluster_name
from gcc_ray.display.logs import LogEvent, fault_event
from gcc_ray.errors import GCCRayError, UnavailableError
from gcc_ray.protocols.http.api import create_api
from gcc_ray.protocols.server.shared_socket import join
from gcc_ray.protocols.tracing import Tracer, is_wanted
from gcc_ray.ray_runtime.environments import tracing_variables
from gcc_ray.ray_runtime.head import ask_head
from gcc_ray.ray_runtime.nodes import own_node
from gcc_ray.ray_runtime.snapshots import delete, prune, set_aside
from gcc_ray.service.cells import Cells
from gcc_ray.service.exposure import check_exposure
from gcc_ray.service.ports import Ports
from gcc_ray.service.readiness import application_status, has_run, until_started, until_whole
from gcc_ray.service.serve_internals import confine_replica_port, keep_proxy_mended, proxy_hosts
from gcc_ray.service.watchdog import stay_watched
from gcc_ray.wire import ModelChange

# Seconds without a request after which a cell that is leaving takes its callers for gone.
IDLE_BEFORE_EXIT = 1.0
# Seconds in which `gcc-ray serve` fetches a cell's log. It asks every second.
LOG_FETCHED = 1.5
# Seconds between looks at the catalog.
REREAD = 2.0
# New objects between collections. At Python's 700, those of the requests in flight would set off several a
# second, which pause the loop and find nothing.
YOUNG_OBJECTS = 5000


class Replica:
    """One process, with a cell for each model. They share only the event loop and the ports.

    It first joins the service as that is. If its deployment is new, it then changes the models, as a reload does.
    """

    # Serve also calls `__del__` when `__init__` has raised before there were any.
    _tasks: Sequence["asyncio.Task[None]"] = ()

    async def __init__(self, deployment: Deployment, *_other_deployments: object) -> None:  # type: ignore[misc]
        confine_replica_port()
        name, launched = ray.get_runtime_context().get_actor_name() or "", deployment.origin.launched
        self._deployment = deployment
        self._application: str = serve.get_replica_context().app_name
        self._store = Store(self._application, deployment.runtime)
        self._process = Process(name, deployment.settings.log_format)
        self._processes = Processes(self._application)
        self._changer = Changer(deployment, self._store, self._processes)
        self._failed = False
        self._last_step = ""

        listening = await self._join_socket()
        catalog = await self._changer.first_catalog()
        first = not await has_run(self._application)
        self._tracer = self._start_tracing()
        make_api = partial(create_api, tracer=self._tracer, reloader=self._reload)
        self._cells = Cells(
            self._process, self._store, catalog, make_api, deployment.tokens, first and launched
        )
        self._ports = Ports(listening, self._process, self._cells, self._processes)
        INBOX.expect(events=self._process.take_events, drain=self._drain, report=self._report)
        changes: dict[str, Callable[..., object]] = {
            "catalog": self._follow,
            "tokens": self._cells.take_tokens,
            "prune": self._prune,
        }
        INBOX.expect(**{deployment.runtime + subject: handler for subject, handler in changes.items()})
        await self._catch_up()
        self._run(self._cells.run, self._watch_the_catalog, self._ports.open_http, self._exit_when_due)
        if not launched:
            self._run(partial(keep_proxy_mended, self._process.log))

        await self._start(new_service=first and not catalog.number and catalog.deployment == deployment.id)
        self._run(stay_watched)
        gc.set_threshold(YOUNG_OBJECTS)
        gc.freeze()  # A full collection over what is here to stay would make requests late.
        self._answering_at = monotonic()

    def __serve_build_asgi_app__(self) -> ASGIApp:
        return self._cells

    async def check_health(self) -> None:
        """Raises once no model has answered for the timeout, so that Serve says that the service is unhealthy."""
        first = self._cells.routed[0]
        if self._process.draining or self._cells.answering:
            self._answering_at = monotonic()
        elif monotonic() > self._answering_at + first.settings.timeout_s:
            raise UnavailableError(first.cause)

    async def __del__(self) -> None:
        """Answers what it has accepted, and leaves its workers to the other cells. Serve calls this to stop it."""
        if not self._tasks or self._process.leaving:
            return
        self._process.leaving = True
        closing = self._ports.close(with_notice=not (self._process.draining or self._faulty))
        await asyncio.gather(closing, *(cell.see_out_notices() for cell in self._cells))
        await self._until_idle()
        await self._close(for_good=False)
        if await application_status(self._application) in (ApplicationStatus.DELETING, None):
            # The others that are leaving need the workers until they have closed too.
            while any(report.leaving for report in await self._processes.ask("report")):
                await asyncio.sleep(TICK)
            await ask_head(dismiss_all, f"{self._application}/")
            await ask_head(Store(self._application).clear)
            await asyncio.to_thread(prune, Store(self._application).shelf)

    # Starting

    async def _join_socket(self) -> socket.socket | None:
        """Gets the host's listening socket, unless Serve's proxy is the only way in. Refuses an unsafe address."""
        settings = self._deployment.settings
        if not self._deployment.origin.launched:
            check_exposure(settings, await ask_head(proxy_hosts), "Serve's proxy, at http_options.host,")
        if not self._deployment.listens:
            return None
        address = ray.util.get_node_ip_address()
        listening = await asyncio.to_thread(join, settings.host, settings.port, address, cluster_name())
        check_exposure(settings, [listening.getsockname()[0]])  # It may be the socket of an older deployment.
        return listening

    def _start_tracing(self) -> Tracer | None:
        """Makes the tracer, if the variables ask for one.

        A platform may set them for all of its programs, so a missing extra does not stop the service.
        """
        os.environ.update(self._deployment.tracing | tracing_variables())
        try:
            return Tracer() if is_wanted() else None
        except GCCRayError as error:
            self._process.log(LogEvent("warning", "no_traces", f"no traces are sent: {error}"))
            return None

    async def _start(self, new_service: bool) -> None:
        """Returns when the process can answer with its deployment's models.

        If it raises, any older deployment serves on.
        """
        deployment = self._deployment
        try:
            if self._cells.catalog.deployment != deployment.id:
                await self._changer.deploy(self._cells.catalog, self._say)
            await until_started(self._cells, new_service, self._say)
            await self._ports.open_grpc(deployment.settings)
        except GCCRayError:
            await self._close(for_good=new_service)
            if new_service:
                await ask_head(self._store.clear)
            raise
        self._process.started = True
        while deployment.listens and not (self._process.url or self._failed):
            await asyncio.sleep(TICK / 10)
        if new_service and not deployment.origin.launched:
            # Serve's proxy would pass no request on meanwhile, so only the head's cells with a port can wait.
            if deployment.listens and serve.get_replica_context().deployment == DEPLOYMENT:
                await until_whole(self._cells.routed, self._application, self._say)
            await ask_head(self._store.clear_other_runtimes)
            await asyncio.to_thread(prune, Store(self._application).shelf, [deployment.runtime])

    def _run(self, *loops: Callable[[], Awaitable[None]]) -> None:
        """Runs these until the process closes. A fault in one is logged, and has the process replaced."""

        async def reporting_faults(loop: Callable[[], Awaitable[None]]) -> None:
            try:
                await loop()
            except Exception as error:
                self._failed = True
                self._process.log(fault_event(error))

        self._tasks = [*self._tasks, *(asyncio.create_task(reporting_faults(loop)) for loop in loops)]

    # Changing models

    async def _reload(self, command: Command, say: Say) -> list[ModelChange]:
        if self._process.leaving or self._cells.catalog.deployment != self._deployment.id:
            raise UnavailableError("this cell is being replaced; try again")
        self._last_step = ""
        try:
            changes = await self._changer.run(command, self._cells.catalog, partial(self._say, to=say))
        except Exception as error:
            cause = str(error) if isinstance(error, GCCRayError) else fault_event(error).message
            self._process.log(LogEvent("error", "reload_failed", f"the {command.name} has failed: {cause}"))
            raise GCCRayError(cause) from None
        said = "; ".join(map(str, changes)) or "no model was touched"
        self._process.log(LogEvent("info", "reloaded", f"the {command.name} is done: {said}"))
        return changes

    def _say(self, step: str, to: Say | None = None) -> None:
        """Logs a step of the start, or of a reload, whose caller it is also sent `to`. A repeated step is left out."""
        if step != self._last_step:
            self._last_step = step
            self._process.log(LogEvent("info", "reloading" if to else "starting", step))
            if to:
                to(step)

    def _follow(self, catalog: Catalog) -> ProcessReport:
        self._cells.follow(catalog)
        return self._report()

    def _prune(self, catalog: Catalog) -> None:
        """Removes this node's needless snapshots. Only the head keeps those of earlier versions."""
        node = self._cells.routed[0].coordinator.manager.nodes.get(own_node() or "")
        needless = set_aside(self._store.shelf, catalog.snapshots(with_earlier=not node or node.is_head))
        asyncio.get_running_loop().run_in_executor(None, delete, needless)

    async def _catch_up(self) -> None:
        """Takes the catalog and the tokens from the head, in case it has missed a message."""
        if stored := await ask_head(self._store.read):
            self._cells.follow(stored)
        if tokens := await ask_head(self._store.read_tokens):
            self._cells.take_tokens(*tokens)

    def _report(self) -> ProcessReport:
        return self._cells.report(self._deployment.id)

    async def _watch_the_catalog(self) -> None:
        """Catches up on a change that it missed, and undoes one whose leader or whose whole deployment has gone."""
        while True:
            await asyncio.sleep(REREAD)
            # The head is away, or the change has failed. It is tried again.
            with suppress(RayError, GCCRayError):
                await self._catch_up()
                catalog = self._cells.catalog
                if self._process.leaving:
                    return
                if catalog.loading:
                    await self._changer.take_back()
                elif self._process.started and await self._has_gone(catalog.deployment):
                    await self._changer.deploy(catalog, self._say)

    async def _has_gone(self, deployment: str) -> bool:
        """Whether every process answers, and none belongs to that deployment."""
        if deployment == self._deployment.id:
            return False
        reports = await self._processes.ask_each("report")
        return all(isinstance(each, ProcessReport) and each.deployment != deployment for each in reports)

    # Leaving

    def _drain(self) -> bool:
        """Turns new requests away. Gives whether any are still in flight."""
        self._process.draining = True
        return any(cell.busy for cell in self._cells if not cell.model.job.shadow)

    async def _exit_when_due(self) -> None:
        """Exits after a fault, so that Serve starts a sound process, or so that the autoscaler can release its node."""
        while not (self._faulty or self._has_vacated):
            await asyncio.sleep(TICK)
        try:
            if self._faulty:
                await asyncio.sleep(LOG_FETCHED)
            await self.__del__()
        finally:
            os._exit(1 if self._faulty else 0)

    async def _until_idle(self) -> None:
        """Waits for the requests in flight, and then a while for more, unless the whole service is shutting down."""
        until = monotonic()
        if not self._process.draining:
            until += IDLE_BEFORE_EXIT
        while self._busy or monotonic() < until:
            if self._busy:
                until = monotonic() + IDLE_BEFORE_EXIT
            await asyncio.sleep(TICK / 10)

    async def _close(self, for_good: bool) -> None:
        self._process.leaving = True
        for task in self._tasks:
            if task is not asyncio.current_task():
                task.cancel()
        INBOX.forget()
        await asyncio.gather(*(cell.close(for_good) for cell in self._cells))
        if self._tracer:
            await asyncio.to_thread(self._tracer.close)

    @property
    def _faulty(self) -> bool:
        return self._failed or any(cell.faulty for cell in self._cells)

    @property
    def _has_vacated(self) -> bool:
        holds_workers = any(cell.coordinator.manager.handles for cell in self._cells)
        return self._process.vacating and self._process.started and not holds_workers

    @property
    def _busy(self) -> bool:
        return bool(self._ports.requests) or any(
            cell.coordinator.inputs for cell in self._cells if not cell.model.job.shadow
        )
