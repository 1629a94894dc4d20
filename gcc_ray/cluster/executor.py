"""The worker processes behind a scheduler's pool: starting, calling and stopping them."""

import asyncio
from collections.abc import Callable
from functools import partial

import ray
from ray.exceptions import RayError, RayTaskError

from gcc_ray.cluster.manager import Handle, WorkerManager
from gcc_ray.cluster.transports.base import Failure, Transport
from gcc_ray.cluster.transports.direct import DirectTransport
from gcc_ray.cluster.transports.through_ray import RayTransport, failure_of
from gcc_ray.display.logs import LogEvent
from gcc_ray.errors import ModelError, UnavailableError, one_line
from gcc_ray.scheduling import Call, Failed, Purpose, Report, Returned, Worker
from gcc_ray.worker.job import Job
from gcc_ray.worker.loaded_model import WorkerInfo
from gcc_ray.worker.work import Work

# Long enough to download a large model. It counts from when the worker has a node.
LOAD_TIMEOUT = 900
NODE_LOST = "its node was lost"


class Executor:
    """Starts workers and sends them calls.

    It calls `on_end` on the event loop, with each call's report or a worker's failure.

    - `handles`: each worker's process, or its last one.
    - `placed`: the workers that have a process now.
    - `infos`: what each process has loaded, once it can take calls.
    - `transports`: how each of those is called.
    """

    def __init__(
        self,
        job: Job,
        manager: WorkerManager,
        on_end: Callable[[Returned | Failed], None],
        log: Callable[[LogEvent], None],
    ) -> None:
        self.handles: dict[Worker, Handle] = {}
        self.placed: set[Worker] = set()
        self.infos: dict[Worker, WorkerInfo] = {}
        self.transports: dict[Worker, Transport] = {}
        self.job, self._manager, self._on_end, self._log = job, manager, on_end, log
        self._name = manager.owner.name
        self._failing: dict[Worker, asyncio.Task[None]] = {}
        self._channel_has_failed = False

    async def start(self, worker: Worker, gently: Callable[[], bool]) -> WorkerInfo:
        """Finds a process and has it load the model. Raises `ModelError` only if the model may be at fault.

        Once it has a node, `gently` says whether its loading should give way to the other workers.
        """
        handle = self.handles[worker] = await self._manager.acquire(self.handles.get(worker))
        self.placed.add(worker)
        try:
            async with asyncio.timeout(LOAD_TIMEOUT):
                info: WorkerInfo = await handle.actor.load.remote(
                    self._name, self.job, self._manager.threads, gently()
                )
                self.transports[worker] = await self._connect(worker, info.profile.node)
        except RayError as error:
            failure = failure_of(error)
            if await self._went_with_its_node(worker, failure):
                raise UnavailableError(NODE_LOST) from None
            taken_over = isinstance(error, RayTaskError) and isinstance(error.cause, UnavailableError)
            raise (UnavailableError if taken_over else ModelError)(failure.cause) from None
        except TimeoutError:
            raise ModelError(f"the model did not load in {LOAD_TIMEOUT} s") from None
        self.infos[worker] = info
        return info

    def stop(self, worker: Worker, for_good: bool) -> None:
        self.infos.pop(worker, None)
        if transport := self.transports.pop(worker, None):
            transport.close()
        if failing := self._failing.pop(worker, None):
            failing.cancel()
        if worker in self.placed:
            self.placed.remove(worker)
            self._manager.let_go(self.handles[worker], for_good)

    def send(self, calls: list[Call]) -> None:
        for call in calls:
            if call.out:
                shards = [piece.pixels() for piece in call.pieces]
                work = Work(
                    shards, call.rung, call.tasks, call.purpose == Purpose.PROBE, call.questions or None
                )
                self.transports[call.worker].send(call, work)

    def drop(self, calls: list[Call]) -> None:
        for call in calls:
            if call.out:
                self.transports[call.worker].drop(call)

    async def _connect(self, worker: Worker, node: str) -> Transport:
        """Opens a direct channel to a worker on this node. Any other is called through Ray."""
        actor, on_failure = self.handles[worker].actor, partial(self._on_failure, worker)
        if self.job.transport == "auto" and node == ray.get_runtime_context().get_node_id():
            invite = partial(actor.open_channel.remote, self._name)
            try:
                return await DirectTransport.open(invite, self._on_report, on_failure)
            except OSError as error:  # Ray raises a worker's error as one of the same type.
                self._log_once(error.cause if isinstance(error, RayTaskError) else error)
        return RayTransport(actor, self._name, self._on_report, on_failure)

    def _log_once(self, error: BaseException) -> None:
        if not self._channel_has_failed:
            self._channel_has_failed = True
            message = f"a direct channel could not be opened, so Ray carries the calls: {one_line(error)}"
            self._log(LogEvent("warning", "channel_failed", message))

    def _on_report(self, call: Call, report: Report) -> None:
        self._on_end(Returned(call, report))

    def _on_failure(self, worker: Worker, failure: Failure) -> None:
        if worker not in self._failing:
            self._failing[worker] = asyncio.create_task(self._fail(worker, failure))

    async def _fail(self, worker: Worker, failure: Failure) -> None:
        lost = await self._went_with_its_node(worker, failure)
        self._on_end(Failed(worker, NODE_LOST if lost else failure.cause, lost))

    async def _went_with_its_node(self, worker: Worker, failure: Failure) -> bool:
        placement = self.handles[worker].placement
        assert placement
        return failure.died and (failure.preempted or await self._manager.is_lost(placement.node))
