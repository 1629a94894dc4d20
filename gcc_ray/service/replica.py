"""A process of the service, as Serve sees it. Serve takes it for running only while a request would be answered."""

import asyncio
import gc
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING

import ray
from ray import serve
from ray.exceptions import RayError
from ray.serve.schema import ApplicationStatus
from starlette.types import ASGIApp

from gcc_ray.cell.cell import Cell
from gcc_ray.cell.process import Process
from gcc_ray.cluster.actors import dismiss_all
from gcc_ray.control.changes.catalog import Catalog, Store
from gcc_ray.control.changes.change import Changer, Deployment, ProcessReport, Say
from gcc_ray.control.membership.peers import QUIET, TICK
from gcc_ray.control.membership.rpc import DEPLOYMENT, INBOX, Processes, cluster_name
from gcc_ray.display.logs import LogEvent, fault_event
from gcc_ray.errors import GCCRayError, UnavailableError
from gcc_ray.protocols.http.api import create_api
from gcc_ray.protocols.server.listener import Listener
from gcc_ray.protocols.server.shared_socket import join
from gcc_ray.protocols.tracing import Tracer, is_wanted
from gcc_ray.ray_runtime.environments import tracing_variables
from gcc_ray.ray_runtime.head import ask_head
from gcc_ray.service.cells import Cells
from gcc_ray.service.exposure import check_exposure
from gcc_ray.service.serve_internals import confine_replica_port, mend_proxy, proxy_hosts
from gcc_ray.service.watchdog import stay_watched
from gcc_ray.timeouts import adjustable
from gcc_ray.wire import ModelChange

if TYPE_CHECKING:
    from gcc_ray.protocols.grpc.server import GrpcServer

# Seconds in which a new cell usually takes over the workers. Callers had better wait than get a 503.
TAKING_OVER = 2.0
# Seconds without a request after which a cell that is leaving takes its callers for gone.
IDLE_BEFORE_EXIT = 1.0
# Seconds in which a load balancer sees two probes fail, a second apart, and stops sending connections.
PROBES_FAIL = adjustable("PROBES_FAIL", 4)
# Seconds in which `gcc-ray serve` fetches a cell's log. It asks every second.
LOG_FETCHED = 1.5
# Seconds between counts of the workers while a deployment waits for them, and between looks at the catalog.
RECOUNT, REREAD = 0.5, 2.0
# New objects between collections. At Python's 700, those of the requests in flight would set off several a
# second, which pause the loop and find nothing.
YOUNG_OBJECTS = 5000
HAS_RUN = ApplicationStatus.RUNNING, ApplicationStatus.UNHEALTHY


class Replica:
    """One process, with a cell for each model. They share only the event loop and the listening socket.

    It first joins the service as that is. If its deployment is new, it then changes the models, as a reload does.
    """

    async def __init__(self, deployment: Deployment, *_other_deployments: object) -> None:  # type: ignore[misc]
        confine_replica_port()
        settings, launched = deployment.settings, deployment.origin.launched
        self._deployment, self._store = (
            deployment,
            Store(serve.get_replica_context().app_name, deployment.runtime),
        )
        self._process = Process(ray.get_runtime_context().get_actor_name() or "", settings.log_format)
        self._processes = Processes(self._store.application)
        self._changer = Changer(deployment, self._store, self._processes, self._process.name)
        self._started = self._failed = False
        self._last_step = ""
        address, listening = ray.util.get_node_ip_address(), None
        if not launched:
            check_exposure(settings, await ask_head(proxy_hosts), "Serve's proxy, at http_options.host,")
        self._host = settings.host
        if deployment.listens:
            listening = await asyncio.to_thread(join, settings.host, settings.port, address, cluster_name())
            self._host = listening.getsockname()[0]  # It may be the socket of an older deployment.
            check_exposure(settings, [self._host])
        catalog, first = await self._changer.first_catalog(), await self._status() not in HAS_RUN
        self._tracer = self._start_tracing()
        make_api = partial(create_api, tracer=self._tracer, reloader=self._reload)
        tokens = deployment.models[0].tokens
        self._cells = Cells(self._process, self._store, catalog, make_api, tokens, first and launched)
        self._listener = (
            Listener(listening, address, self._cells, self._neighbours, self._process.log)
            if listening
            else None
        )
        self._grpc: GrpcServer | None = None
        INBOX.expect(events=self._process.take_events, drain=self._drain, report=self._report)
        INBOX.expect(**{f"{deployment.runtime}catalog": self._follow})
        loops = (
            self._cells.run,
            self._watch_the_catalog,
            self._listen,
            self._mend_proxies,
            self._exit_when_due,
        )
        self._tasks = [asyncio.create_task(self._reporting_faults(loop)) for loop in loops]
        await self._start(new_service=first and not catalog.number and catalog.deployment == deployment.id)
        self._tasks.append(asyncio.create_task(self._reporting_faults(stay_watched)))
        gc.set_threshold(YOUNG_OBJECTS)
        gc.freeze()  # A full collection over what is here to stay would make requests late.
        self._answering_at = monotonic()

    def __serve_build_asgi_app__(self) -> ASGIApp:
        return self._cells

    async def check_health(self) -> None:
        """Raises once no model has answered for the timeout, so that Serve says that the service is unhealthy."""
        cells = self._cells.routed
        if self._process.draining or any(not cell.cause for cell in cells):
            self._answering_at = monotonic()
        elif monotonic() > self._answering_at + cells[0].settings.timeout_s:
            raise UnavailableError(cells[0].cause)

    async def __del__(self) -> None:
        """Answers what it has accepted, and leaves its workers to the other cells. Serve calls this to stop it."""
        if not hasattr(self, "_tasks") or self._process.leaving:
            return
        self._process.leaving = True
        await asyncio.gather(self._stop_accepting(), *(cell.see_out_notices() for cell in self._cells))
        quiet_since = monotonic() - IDLE_BEFORE_EXIT * self._process.draining
        while monotonic() < quiet_since + IDLE_BEFORE_EXIT or self._busy:
            quiet_since = monotonic() if self._busy else quiet_since
            await asyncio.sleep(TICK / 10)
        await self._close(for_good=False)
        if await self._status() in (ApplicationStatus.DELETING, None):
            # The others that are leaving need the workers until they have closed too.
            while any(report.leaving for report in await self._processes.ask("report")):
                await asyncio.sleep(TICK)
            await ask_head(dismiss_all, f"{self._store.application}/")
            await ask_head(Store(self._store.application).clear)

    # Starting

    async def _start(self, new_service: bool) -> None:
        """Starts the process, and returns when it can answer with its deployment's models.

        If it raises, any older deployment serves on.
        """
        try:
            if self._cells.catalog.deployment != self._deployment.id:
                await self._changer.deploy(self._cells.catalog, self._say)
            await self._until_started(new_service)
            await self._start_grpc()
        except GCCRayError:
            await self._close(for_good=new_service)
            if new_service:
                await ask_head(self._store.clear)
            raise
        self._started = True
        while self._listener and not (self._process.url or self._failed):
            await asyncio.sleep(TICK / 10)
        if new_service and not self._deployment.origin.launched:
            await self._until_whole()
            await ask_head(self._store.clear_other_runtimes)

    async def _start_grpc(self) -> None:
        if (settings := self._deployment.settings).grpc_port:
            from gcc_ray.protocols.grpc.server import GrpcServer

            self._grpc = GrpcServer(lambda: self._cells.api, self._host, settings)
            await self._grpc.start()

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

    async def _until_started(self, new_service: bool) -> None:
        """Waits for a model to load. The others may fail, unless they replace one that older code serves.

        A new service in which every model fails raises. In one that has run, the workers go on trying.
        """
        failed: dict[Cell, GCCRayError] = {}
        while True:
            cells, started = self._cells.routed, set()
            for cell in cells:
                try:
                    cell.coordinator.loader.check_twin()
                    if cell.started() and (
                        not new_service or await self._has_ready(cell, cell.model.room.needed)
                    ):
                        started.add(cell)
                except GCCRayError as error:
                    failed[cell] = error
            failed = {cell: error for cell, error in failed.items() if cell in cells and cell not in started}
            fatal = [
                error for cell, error in failed.items() if len(failed) == len(cells) or cell.model.room.needed
            ]
            if fatal and new_service:
                raise fatal[0]
            if started and len(started) + len(failed) == len(cells):
                for cell, problem in failed.items():
                    cell.log(
                        LogEvent("error", "model_failed", f"the other models start without it: {problem}")
                    )
                return
            await asyncio.sleep(TICK / 2)

    async def _until_whole(self) -> None:
        """Keeps Serve from saying RUNNING until every worker is ready, while the head's cells answer already.

        KubeRay takes that word as leave to delete the old cluster, which cannot be seen from here. Serve's proxy
        would pass no request on meanwhile, so only cells with a port of their own can wait.
        """
        waits = self._listener and serve.get_replica_context().deployment == DEPLOYMENT
        for cell in (cell for cell in self._cells.routed if waits and not cell.cause):
            while not (self._process.leaving or await self._status() in HAS_RUN):
                if not cell.needed or await self._has_ready(cell, cell.coordinator.manager.size):
                    break
                await asyncio.sleep(RECOUNT)

    async def _has_ready(self, cell: Cell, needed: int) -> bool:
        """Whether the whole service has so many of a cell's workers ready."""
        snapshots = await cell.snapshots() if needed else ()
        ready = len({w.id for snapshot in snapshots for w in snapshot.workers if w.state == "ready"})
        if ready < needed:
            self._say(f"the deployment waits for {needed} workers of {cell.model.name}, and has {ready}")
        return ready >= needed

    async def _listen(self) -> None:
        """Takes connections once it has started, and can answer for every model that a neighbour can.

        With no neighbour, it begins sooner, so that callers learn why there is no answer.
        """
        began = monotonic()
        while self._listener and not self._process.leaving:
            if self._started or monotonic() > began + TAKING_OVER:
                neighbours, own = await self._listening_neighbours(), self._report()
                if not neighbours or (
                    self._started and all(each.answers <= own.answers for each in neighbours)
                ):
                    self._process.url = await self._listener.start()
                    return
                await asyncio.sleep(TICK)
            await asyncio.sleep(TICK / 2)

    async def _listening_neighbours(self) -> list[ProcessReport]:
        """The other processes that take connections at its socket."""
        url, reports = self._listener and self._listener.url, []
        with suppress(RayError):
            reports = await self._processes.ask("report")
        return [report for report in reports if report.url == url and report.name != self._process.name]

    async def _mend_proxies(self) -> None:
        """Keeps this node's Serve proxy mended for offers of HTTP/2.

        Serve may start the proxy later, or start it again.
        """
        mended = None
        while not self._deployment.origin.launched:
            with suppress(RayError):
                mended = await ask_head(mend_proxy, mended)
            await asyncio.sleep(REREAD if mended else RECOUNT)

    # Changing models

    async def _reload(self, say: Say, force: bool) -> list[ModelChange]:
        if self._process.leaving or self._cells.catalog.deployment != self._deployment.id:
            raise UnavailableError("this cell is being replaced; try again")
        self._last_step = ""
        try:
            changes = await self._changer.reload(self._cells.catalog, partial(self._say, to=say), force)
        except Exception as error:
            cause = str(error) if isinstance(error, GCCRayError) else fault_event(error).message
            self._process.log(LogEvent("error", "reload_failed", f"the reload has failed: {cause}"))
            raise GCCRayError(cause) from None
        said = "; ".join(map(str, changes))
        self._process.log(LogEvent("info", "reloaded", f"the reload is done: {said}"))
        return changes

    def _say(self, step: str, to: Say | None = None) -> None:
        if step != self._last_step:
            self._last_step = step
            self._process.log(LogEvent("info", "reloading" if to else "starting", step))
            if to:
                to(step)

    def _follow(self, catalog: Catalog) -> ProcessReport:
        self._cells.follow(catalog)
        return self._report()

    def _report(self) -> ProcessReport:
        return self._cells.report(self._deployment.id)

    async def _watch_the_catalog(self) -> None:
        """Catches up on a change that it missed, and undoes one whose leader or whose whole deployment has gone."""
        while True:
            await asyncio.sleep(REREAD)
            with suppress(
                RayError, GCCRayError
            ):  # The head is away, or the change has failed. It is tried again.
                if stored := await ask_head(self._store.read):
                    self._cells.follow(stored)
                catalog = self._cells.catalog
                if self._process.leaving:
                    return
                if catalog.loading:
                    await self._changer.take_back()
                elif self._started and catalog.deployment != self._deployment.id:
                    reports = await self._processes.ask_each("report")
                    if all(
                        isinstance(r, ProcessReport) and r.deployment != catalog.deployment for r in reports
                    ):
                        await self._changer.deploy(catalog, self._say)

    # Leaving

    def _drain(self) -> bool:
        """Turns new requests away. Gives whether any are still in flight."""
        self._process.draining = True
        return any(cell.busy for cell in self._cells)

    async def _stop_accepting(self) -> None:
        """Fails the readiness probe, and then stops taking connections.

        A load balancer goes on sending them until its probes have failed. That is needless if the service is
        shutting down, or if a cell that stays shares the socket.
        """
        process = self._process
        if process.url and not (process.draining or self._faulty):
            await asyncio.sleep(QUIET * TICK)  # Serve may be about to tell its neighbours too.
            process.turning_away = all(neighbour.leaving for neighbour in await self._listening_neighbours())
            await asyncio.sleep(PROBES_FAIL * process.turning_away)
        process.url = None
        if self._listener:
            self._listener.stop_accepting()
        if self._grpc:
            await self._grpc.stop()

    async def _exit_when_due(self) -> None:
        """Exits after a fault, so that Serve starts a sound process, or so that the autoscaler can release its node."""
        while not (self._faulty or (self._process.vacating and self._started and not self._has_workers)):
            await asyncio.sleep(TICK)
        try:
            await asyncio.sleep(LOG_FETCHED * self._faulty)
            await self.__del__()
        finally:
            os._exit(self._faulty)

    async def _reporting_faults(self, loop: Callable[[], Awaitable[None]]) -> None:
        try:
            await loop()
        except Exception as error:
            self._failed = True
            self._process.log(fault_event(error))

    async def _close(self, for_good: bool) -> None:
        self._process.leaving = True
        for task in self._tasks:
            if task is not asyncio.current_task():
                task.cancel()
        INBOX.forget()
        await asyncio.gather(*(cell.close(for_good) for cell in self._cells))
        if self._tracer:
            await asyncio.to_thread(self._tracer.close)

    def _neighbours(self) -> int:
        return self._cells.routed[0].peers.neighbours_at(self._listener.url) if self._listener else 0

    @property
    def _faulty(self) -> bool:
        return self._failed or any(cell.faulty for cell in self._cells)

    @property
    def _has_workers(self) -> bool:
        return any(cell.coordinator.manager.handles for cell in self._cells)

    @property
    def _busy(self) -> bool:
        return any(cell.coordinator.inputs for cell in self._cells) or bool(
            self._listener and self._listener.requests
        )

    async def _status(self) -> ApplicationStatus | None:
        application = (await ask_head(serve.status)).applications.get(self._store.application)
        return application.status if application else None
