"""The actor that carries out the scheduler's decisions."""

import asyncio
import gc
import os
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from contextvars import copy_context
from dataclasses import dataclass
from time import monotonic, time

from threadpoolctl import threadpool_limits

from gcc_ray.cluster.crew import Crew
from gcc_ray.cluster.job import Job
from gcc_ray.cluster.memory import Trimmer
from gcc_ray.cluster.resources import PIXEL_ENVIRONMENT
from gcc_ray.codes.base import Array
from gcc_ray.errors import GCCRayError
from gcc_ray.histogram import Histogram
from gcc_ray.logs import Event
from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import Audit, Call, Outcome, Report, Request, Scheduler, Worker
from gcc_ray.wire import CoordinatorStatus, Counters, WorkerStatus

# Every request that waits holds one of an async actor's places, and the default is 1,000.
OPTIONS = {
    "max_concurrency": 100_000,
    "enable_task_events": False,
    "runtime_env": {"env_vars": PIXEL_ENVIRONMENT},
}


@dataclass(frozen=True)
class Pulse:
    """`rate` is the inputs a second that the workers can do. It is 0 if a request would get no answer."""

    rate: float
    cause: str | None


@dataclass(frozen=True)
class Snapshot:
    status: CoordinatorStatus
    workers: list[WorkerStatus]
    latencies: dict[tuple[str, int], Histogram]


class Coordinator:
    """The `index`th of `count` coordinators. Its workers die with it."""

    async def __init__(self, job: Job, index: int = 0, count: int = 1) -> None:  # type: ignore[misc]
        threadpool_limits(1)  # Encoding is small work, and idle threads would spin on the workers' cores.
        gc.freeze()  # A full collection over the libraries' objects would take as long as a request.
        self._job, self._index, self._count = job, index, count
        self._scheduler = Scheduler(job.code_for(True), job.policy)
        self._crew = Crew(job, self._ended)
        self._trimmer = Trimmer()
        self._card: ModelCard | None = None
        self._load_error: GCCRayError | None = None
        self._draining = False
        self._waiting: dict[Request, asyncio.Event] = {}
        self._starting: dict[Worker, asyncio.Task[None]] = {}
        self._events: deque[Event] = deque(maxlen=500)
        self._latencies: dict[tuple[str, int], Histogram] = defaultdict(Histogram)
        self._loop = asyncio.get_running_loop()
        # Ray takes a call for a child of the task whose context it is made in, and cancels it with that
        # task. So steps never run in a request's context: their calls hold other requests' images too.
        self._context = copy_context()
        self._alarm = self._loop.call_soon(self._step)
        self._follower = asyncio.create_task(self._follow_the_cluster())

    async def run(
        self,
        inputs: Sequence[Array],
        keys: Sequence[bytes] | None,
        deadline: float | None,
        timeout: float,
        exact: bool,
    ) -> list[Outcome]:
        """An outcome for each input. `deadline` and `timeout` are moments on the wall clock."""
        offset = monotonic() - time()
        request = Request(
            inputs, keys, None if deadline is None else deadline + offset, timeout + offset, exact
        )
        done = self._waiting[request] = asyncio.Event()
        self._scheduler.submit(request, monotonic())
        self._wake()
        try:
            await done.wait()
        finally:
            self._scheduler.cancel(request)
            del self._waiting[request]
            self._trimmer.postpone()
        return [request.outcomes[at] for at in range(len(inputs))]

    def _step(self) -> None:
        """Decide, answer, encode and dispatch. The crew waits, and wakes this again with each result."""
        step = self._scheduler.step(monotonic())
        self._alarm = self._loop.call_later(max(step.wake_at - monotonic(), 0), self._step)
        for request in step.finished:
            if done := self._waiting.get(request):
                done.set()
        self._crew.send(step.calls)
        for worker in step.stop:
            self._stop(worker)
        for worker in step.start:
            self._starting[worker] = asyncio.create_task(self._start(worker))

    def _wake(self) -> None:
        self._alarm.cancel()
        self._alarm = self._loop.call_soon(self._step, context=self._context)

    def _ended(self, call: Call, result: Report | str) -> None:
        if isinstance(result, Report):
            self._scheduler.returned(call, result, monotonic())
        elif call.worker.call is call:
            self._scheduler.failed(call.worker, result, monotonic())
        self._wake()

    async def _start(self, worker: Worker) -> None:
        try:
            hello = await self._crew.start(worker)
            if hello.card and not self._card:
                self._scheduler.code = self._job.code_for(hello.card.any_size)
                self._scheduler.audit, self._card = Audit(), hello.card
        except GCCRayError as error:
            self._load_error = error
            self._scheduler.failed(worker, str(error), monotonic())
        else:
            self._load_error = None
            self._scheduler.pool.started(worker, hello.node, hello.warm_up, monotonic())
            self._log(
                "info", "worker_ready", f"worker {self._id(worker)} is ready: pid {hello.pid}, {hello.device}"
            )
        self._wake()

    def _stop(self, worker: Worker) -> None:
        if task := self._starting.pop(worker, None):
            task.cancel()
        self._crew.stop(worker)
        if worker.id in self._scheduler.pool.workers:
            self._log(
                "warning", "worker_replaced", f"worker {self._id(worker)} is being replaced: {worker.cause}"
            )
        else:
            self._log("info", "worker_removed", f"worker {self._id(worker)} is gone: no node has room for it")

    async def _follow_the_cluster(self) -> None:
        while True:
            self._scheduler.pool.resize(len(range(self._index, await self._crew.size(), self._count)))
            await asyncio.sleep(1)

    def _id(self, worker: Worker) -> int:
        return worker.id * self._count + self._index

    def _log(self, level: str, name: str, message: str) -> None:
        self._record(Event(level, name, message))

    def _record(self, event: Event) -> None:
        event.write(self._job.log_format)
        self._events.append(event)

    async def started(self) -> bool:
        """Whether every worker has loaded the model. Raises if none has, and one could not."""
        pool = self._scheduler.pool
        if self._load_error and not self._crew.hellos:
            raise self._load_error
        return pool.serving > 0 and all(
            w.state != "starting" for w in pool.workers.values() if not w.restarts
        )

    async def pulse(self, latencies: dict[tuple[str, int], Histogram], events: list[Event]) -> Pulse:
        """Serve replicas leave their figures and events here, where any of them can read the total."""
        for key, histogram in latencies.items():
            self._latencies[key].add(histogram)
        for event in events:
            self._record(event)
        if self._draining:
            return Pulse(0, "the service is shutting down")
        pool = self._scheduler.pool
        if rate := pool.rate(monotonic()):
            return Pulse(rate, None)
        causes = Counter(worker.cause for worker in pool.workers.values() if worker.cause)
        return Pulse(0, "no worker is ready" + (f": {causes.most_common(1)[0][0]}" if causes else " yet"))

    async def card(self) -> ModelCard | None:
        return self._card

    async def events(self) -> list[Event]:
        """Those that have not been fetched before."""
        return [self._events.popleft() for _ in range(len(self._events))]

    async def drain(self) -> int:
        """Makes the service turn new requests away. Gives the number that are still in flight."""
        self._draining = True
        return len(self._waiting)

    async def snapshot(self) -> Snapshot:
        scheduler, audit, now = self._scheduler, self._scheduler.audit, monotonic()
        status = CoordinatorStatus(
            id=self._index,
            pid=os.getpid(),
            queue_depth=scheduler.backlog.size,
            requests_in_flight=len(scheduler.requests),
            counters=Counters(**scheduler.counters),
            audit_samples=audit.samples if audit else 0,
            audited_agreement=audit.agreement if audit else None,
        )
        workers = [
            WorkerStatus(
                id=self._id(worker),
                pid=hello.pid if (hello := self._crew.hellos.get(worker)) else None,
                node=hello.node if hello else None,
                device=hello.device if hello else None,
                state=scheduler.pool.state(worker, now),
                restarts=worker.restarts,
                stragglers=worker.stragglers,
                service_times=worker.service_times,
                cause=worker.cause,
            )
            for worker in scheduler.pool.workers.values()
        ]
        return Snapshot(status, workers, dict(self._latencies))
