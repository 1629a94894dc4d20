"""The actor that carries out the scheduler's decisions."""

import asyncio
import gc
import os
from collections import Counter, deque
from collections.abc import Sequence
from contextvars import copy_context
from time import monotonic, time

from threadpoolctl import threadpool_limits

from gcc_ray.cluster.crew import Crew
from gcc_ray.cluster.job import Job
from gcc_ray.cluster.memory import Trimmer
from gcc_ray.cluster.reporting import Pulse, Snapshot, Tally, audited_agreement, read_statuses, worker_status
from gcc_ray.cluster.resources import PIXEL_ENVIRONMENT
from gcc_ray.codes import CodeSpec
from gcc_ray.codes.base import Array
from gcc_ray.errors import GCCRayError, ModelError, OverloadedError
from gcc_ray.logs import Event
from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import (
    Arrived,
    Audit,
    Call,
    Failed,
    Left,
    Outcome,
    Report,
    Request,
    Resized,
    Returned,
    Scheduler,
    Started,
    Worker,
)
from gcc_ray.scheduling import Event as SchedulerEvent
from gcc_ray.wire import CoordinatorStatus, Counters

# Every request that waits holds one of an async actor's places, and the default is 1,000.
OPTIONS = {
    "max_concurrency": 100_000,
    "enable_task_events": False,
    "runtime_env": {"env_vars": PIXEL_ENVIRONMENT},
}


class Coordinator:
    """The `index`th of `count` coordinators. Its workers die with it."""

    async def __init__(self, job: Job, index: int = 0, count: int = 1) -> None:  # type: ignore[misc]
        threadpool_limits(1)  # Encoding is small work, and idle threads would spin on the workers' cores.
        gc.freeze()  # A full collection over the libraries' objects would take as long as a request.
        self._job, self._index, self._count = job, index, count
        self._scheduler = Scheduler(
            job.code_for(None), job.policy, Audit() if isinstance(job.code, CodeSpec) else None
        )
        self._crew = Crew(job, self._ended)
        self._trimmer = Trimmer()
        self._card: ModelCard | None = None
        self._load_error: GCCRayError | None = None
        self._draining = False
        self._waiting: dict[Request, asyncio.Event] = {}
        self._starting: dict[Worker, asyncio.Task[None]] = {}
        self._events: deque[Event] = deque(maxlen=500)
        self._troubles: set[tuple[Worker, str, str]] = set()
        self._tally = Tally()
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
        arrival: float,
        deadline: float | None,
        timeout: float,
        exact: bool,
    ) -> list[Outcome]:
        """An outcome for each input. `arrival` is on the wall clock, and the limits are seconds from it.

        Raises `OverloadedError` if the queue would make it miss its deadline.
        """
        arrival += monotonic() - time()
        request = Request(
            inputs, arrival, keys, None if deadline is None else arrival + deadline, arrival + timeout, exact
        )
        done = self._waiting[request] = asyncio.Event()
        self._tell(Arrived(request))
        try:
            await done.wait()
        finally:
            if not done.is_set():
                self._tell(Left(request))
            del self._waiting[request]
            self._trimmer.postpone()
        if request.refusal:
            raise OverloadedError(request.refusal)
        return [request.outcomes[at] for at in range(len(inputs))]

    def _step(self) -> None:
        """Decide, answer, encode and dispatch. The crew waits, and wakes this again with each result."""
        decisions = self._scheduler.decide(monotonic())
        self._alarm = self._loop.call_later(max(decisions.wake_at - monotonic(), 0), self._step)
        for request in decisions.finished:
            if done := self._waiting.get(request):
                done.set()
        self._crew.send(decisions.send)
        self._crew.drop(decisions.drop)
        for worker in decisions.stop:
            self._stop(worker)
        for worker in decisions.start:
            self._starting[worker] = asyncio.create_task(self._start(worker))

    def _tell(self, event: SchedulerEvent) -> None:
        self._scheduler.handle(event, monotonic())
        self._alarm.cancel()
        self._alarm = self._loop.call_soon(self._step, context=self._context)

    def _ended(self, call: Call, result: Report | str) -> None:
        self._tell(Returned(call, result) if isinstance(result, Report) else Failed(call.worker, result))

    async def _start(self, worker: Worker) -> None:
        try:
            hello = await self._crew.start(worker)
            if hello.card and not self._card:
                self._adopt(hello.card)
        except GCCRayError as error:
            self._load_error = error
            self._tell(Failed(worker, str(error)))
        else:
            self._load_error = None
            self._tell(Started(worker, hello.profile))
            self._log(
                "info", "worker_ready", f"worker {self._id(worker)} is ready: pid {hello.pid}, {hello.device}"
            )

    def _adopt(self, card: ModelCard) -> None:
        self._scheduler.code, self._card = self._job.code_for(card), card
        if self._scheduler.audit:
            self._scheduler.audit.scoring = card.scoring
        self._log("info", "model_loaded", f"the model has {card}")

    def _watch(self) -> None:
        """Logs each change in what a worker is known to be limited by."""
        pool = self._scheduler.pool
        limited = (w for w in pool.workers.values() if w.batch_limit)
        troubles = {
            (w, "batch_halved", f"ran out of memory, and now takes {w.batch_limit} shards at a time")
            for w in limited
        }
        outvoted = (w for w in pool.workers.values() if w.state == "disagreeing")
        troubles |= {(w, "worker_disagrees", f"gets no work: {pool.cause(w)}") for w in outvoted}
        for worker, name, message in troubles - self._troubles:
            self._log("warning", name, f"worker {self._id(worker)} {message}")
        self._troubles = troubles

    def _stop(self, worker: Worker) -> None:
        if task := self._starting.pop(worker, None):
            task.cancel()
        self._crew.stop(worker)
        if worker.id in self._scheduler.pool.workers:
            self._log(
                "warning", "worker_replaced", f"worker {self._id(worker)} is being replaced: {worker.cause}"
            )
        else:
            self._log(
                "warning", "worker_removed", f"worker {self._id(worker)} is gone: no node has room for it"
            )

    async def _follow_the_cluster(self) -> None:
        while True:
            self._tell(Resized(len(range(self._index, await self._crew.size(), self._count))))
            self._watch()
            await asyncio.sleep(1)

    def _id(self, worker: Worker) -> int:
        return worker.id * self._count + self._index

    def _log(self, level: str, name: str, message: str) -> None:
        self._record(Event(level, name, message))

    def _record(self, event: Event) -> None:
        event.write(self._job.log_format)
        self._events.append(event)

    async def started(self) -> bool:
        """Whether every worker has loaded the model. Raises if that has left none that can serve."""
        pool = self._scheduler.pool
        if self._load_error and not self._crew.hellos:
            raise self._load_error
        outvoted = [w for w in pool.workers.values() if w.state == "disagreeing"]
        if outvoted and all(w.state in ("disagreeing", "restarting") for w in pool.workers.values()):
            raise ModelError(pool.cause(outvoted[0]))
        return pool.serving > 0 and all(
            w.state != "starting" for w in pool.workers.values() if not w.restarts
        )

    async def pulse(self, tally: Tally, events: list[Event]) -> Pulse:
        """Serve replicas leave their figures and events here, where any of them can read the total."""
        self._tally.add(tally)
        for event in events:
            self._record(event)
        if self._draining:
            return Pulse(0, "the service is shutting down")
        pool = self._scheduler.pool
        if rate := pool.rate(monotonic()):
            return Pulse(rate, None)
        causes = Counter(filter(None, map(pool.cause, pool.workers.values())))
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
        scheduler, now = self._scheduler, monotonic()
        met, missed = self._tally.deadlines[True], self._tally.deadlines[False]
        reads = read_statuses(scheduler)
        status = CoordinatorStatus(
            id=self._index,
            pid=os.getpid(),
            queue_depth=scheduler.parts.queue.size,
            requests_in_flight=len(scheduler.requests),
            counters=Counters(**scheduler.counters, on_time=met, late=missed),
            audit_samples=sum(read.audit_samples for read in reads),
            audited_agreement=audited_agreement(reads),
            reads=reads,
            workers_lost=scheduler.pool.lost(now),
        )
        workers = [
            worker_status(self._id(worker), worker, self._crew.hellos.get(worker), scheduler.pool, now)
            for worker in scheduler.pool.workers.values()
        ]
        return Snapshot(status, workers, dict(self._tally.latencies))
