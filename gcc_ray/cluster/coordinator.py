"""Carries out the scheduler's decisions, in a cell or for `coded_map`."""

import asyncio
import os
from collections.abc import Callable, Sequence
from contextvars import copy_context
from math import inf
from time import monotonic

from threadpoolctl import threadpool_limits

from gcc_ray.autoscaling.usage import Meter
from gcc_ray.cluster.actors import Owner
from gcc_ray.cluster.assignment import Assignment
from gcc_ray.cluster.calls import CallRecord
from gcc_ray.cluster.comparing import Comparer
from gcc_ray.cluster.executor import Executor
from gcc_ray.cluster.manager import WorkerManager
from gcc_ray.cluster.options import RequestOptions
from gcc_ray.cluster.reporting import agreement_statuses, audited_agreement, read_statuses
from gcc_ray.cluster.roster import Roster
from gcc_ray.codes import CodeSpec
from gcc_ray.codes.base import Array
from gcc_ray.display.logs import LogEvent, fault_event
from gcc_ray.errors import GCCRayError, OverloadedError, UnavailableError
from gcc_ray.outputs import Classes
from gcc_ray.ray_runtime.memory import Trimmer
from gcc_ray.scheduling import (
    Arrived,
    Audit,
    Call,
    Decoding,
    Event,
    Holdings,
    Left,
    Outcome,
    PeersRecorded,
    PeersSampled,
    Purpose,
    Request,
    Scheduler,
    SharedFindings,
    SharedRecords,
)
from gcc_ray.scheduling.quality.monitor import Monitor
from gcc_ray.twins.monitor import TwinMonitor
from gcc_ray.wire import CoordinatorStatus, Counters
from gcc_ray.worker.job import Job

# The event loop counts in milliseconds, and would spin through a shorter wait.
TIMER_STEP = 0.001
# Seconds after a request with a deadline for which the service counts as in use.
IN_USE = 5.0


class Coordinator:
    """Runs one scheduler and its workers, on the event loop that makes it.

    - `roster`: its workers.
    - `inputs`: the number of inputs in flight.
    - `holdings`: the same for each caller.
    - `fault`: the error in gcc-ray's own code that has stopped it, if any. Its state may then be wrong.
    - `is_contended`: says whether decoding has every spare core.
    - `meter`: measures the load, if the pool's size follows that.
    """

    def __init__(self, job: Job, owner: Owner, log: Callable[[LogEvent], None]) -> None:
        threadpool_limits(1)  # Encoding is small work, and idle threads would spin on the workers' cores.
        self.manager = WorkerManager(owner, job.demand, job.policy.stall_s, log)
        self.fault: str | None = None
        self.inputs = 0
        self.holdings = Holdings()
        self.is_contended: Callable[[], bool] = lambda: False
        self._record, self._comparer = log, Comparer(log, self.fail)
        self._scheduler = Scheduler(
            job.code_for(None),
            job.policy,
            Audit(Classes(), compare=self._comparer) if isinstance(job.code, CodeSpec) else None,
            TwinMonitor if job.twin else Monitor,
        )
        self._pool, self.admission = self._scheduler.pool, self._scheduler.admission
        self.meter = Meter(self._scheduler) if job.demand.most else None
        self._executor = Executor(job, self.manager, self._on_event, log)
        self._trimmer = Trimmer()
        self._waiting: dict[Request, asyncio.Future[None]] = {}
        self._calls: dict[Request, dict[Call, tuple[int, Purpose]]] = {}  # With their workers' numbers.
        self.roster = Roster(self._scheduler, self.manager, self._executor, log, self._on_event)
        self.loader = self.roster.loader
        self.loader.gently = lambda: self.in_use
        self._left, self._asked_at = False, -inf
        self._loop = asyncio.get_running_loop()
        # Ray takes a call for a child of the task whose context it is made in, and cancels it with that
        # task. So steps never run in a request's context: their calls hold other requests' images too.
        self._context = copy_context()
        self._timer: asyncio.Handle | None = None
        self._timer_at, self._stepping = inf, False
        self._step_soon()

    def admit(self, count: int, options: RequestOptions, decoding: Decoding, elsewhere: bool) -> bool:
        """Accepts a request until `admission` releases it, or refuses it. Gives whether it can meet a deadline."""
        request, code = options.request(()), self._scheduler.code
        try:
            return self.admission.admit(request, count, code, monotonic(), decoding, elsewhere)
        except OverloadedError:
            self._refused(count, options)
            raise

    def screen(self, count: int, options: RequestOptions) -> None:
        """Refuses a request that another cell has accepted and decoded, if the queue here would make it late."""
        try:
            self.admission.screen(options.request(()), count, self._scheduler.code, monotonic())
        except OverloadedError:
            self._refused(count, options)
            raise

    def _refused(self, count: int, options: RequestOptions) -> None:
        if options.deadline:
            self._scheduler.counters["refused"] += 1
            if self.meter:
                self.meter.refused(count)

    @property
    def admitted(self) -> int:
        """The accepted inputs that a new request of one image would wait for, if all were one caller's."""
        return round(self.admission.in_the_way(1, self._scheduler.code).total)

    @property
    def work(self) -> dict[str, float]:
        """The seconds of its workers that each token has taken."""
        return {name: seconds for name, seconds in self._scheduler.queue.work.items() if name}

    async def run(
        self, inputs: Sequence[Array], options: RequestOptions, calls: list[CallRecord] | None = None
    ) -> list[Outcome]:
        """Answers a request, with an outcome for each input, or none if it is given back.

        Its calls are added to `calls`.
        """
        if self.fault:
            raise UnavailableError(self.fault)
        request = options.request(inputs)
        if options.deadline is not None:
            self._asked_at = options.arrival
        done = self._waiting[request] = self._loop.create_future()
        sent = self._calls[request] = {}
        self.inputs += len(inputs)
        self.holdings.add(options.caller, len(inputs))
        if self.meter:
            self.meter.arrived(request)
        self._on_event(Arrived(request))
        try:
            await done
        finally:
            if unfinished := request in self._scheduler.requests:
                self._on_event(Left(request))
            if self.meter:
                self.meter.ended(request, monotonic())
            del self._waiting[request], self._calls[request]
            if calls is not None:
                now = monotonic()
                calls += (CallRecord.of(call, *about, request.arrival, now) for call, about in sent.items())
            self.inputs -= len(inputs)
            self.holdings.add(options.caller, -len(inputs))
            self._trimmer.postpone()
        return [] if unfinished else [request.outcomes[at] for at in range(len(inputs))]

    def give_back(self) -> None:
        """Gives up its requests, for another coordinator to take."""
        for request in self._waiting:
            self._wake(request)

    def fail(self, error: Exception) -> None:
        """Reports a fault in gcc-ray. Requests that are finished get their outcomes, and the others an error."""
        self._record(event := fault_event(error))
        self.fault = event.message
        for request, done in self._waiting.items():
            if len(request.outcomes) == len(request.inputs):
                self._scheduler.requests.pop(request, None)
                self._wake(request)
            elif not done.done():
                done.set_exception(GCCRayError(self.fault))

    def _step(self) -> None:
        """Decides, dispatches and answers. One step serves all the events since the last."""
        self._stepping = False
        try:
            if not (self._left or self.fault):
                self._carry_out_decisions()
        except Exception as error:
            self.fail(error)

    def _carry_out_decisions(self) -> None:
        decisions = self._scheduler.decide(monotonic(), self.is_contended())
        self._executor.send(decisions.send)
        self._executor.drop(decisions.drop)
        for call in decisions.send:
            for piece in call.pieces:
                for item in piece.serves:
                    if (sent := self._calls.get(item.request)) is not None:
                        sent.setdefault(call, (self.roster.number(call.worker), piece.purpose))
        for request in decisions.finished:
            self._wake(request)
        for worker in decisions.stop:
            self.roster.stop(worker)
        for worker in decisions.start:
            self.roster.start(worker)
        if decisions.wake_at != self._timer_at:
            if self._timer:
                self._timer.cancel()
            self._timer_at = decisions.wake_at
            self._timer = self._loop.call_later(max(self._timer_at - monotonic(), TIMER_STEP), self._on_timer)

    def _on_timer(self) -> None:
        self._timer_at = inf
        self._step_soon()

    def _step_soon(self) -> None:
        if not self._stepping:
            self._stepping = True
            self._loop.call_soon(self._step, context=self._context)

    def _on_event(self, event: Event) -> None:
        try:
            if not self.fault:
                self._scheduler.handle(event, monotonic())
                self._step_soon()
        except Exception as error:
            self.fail(error)

    def _wake(self, request: Request) -> None:
        if (done := self._waiting.get(request)) and not done.done():
            done.set_result(None)

    def update(self, job: Job) -> None:
        """Takes a job's policy and number of workers. Its model must be the one that is loaded."""
        self.manager.update(job.demand, job.policy.stall_s)
        self._scheduler.retune(job.policy)

    def hold(self, assignment: Assignment) -> None:
        """Gets the workers that are assigned to this coordinator, and lets its others go."""
        self.roster.hold(assignment, needed=bool(self.inputs))

    def add_records(self, records: SharedRecords) -> None:
        """Takes in another coordinator's records of the inputs that workers have died with."""
        if records:
            self._on_event(PeersRecorded(records))

    def records(self) -> SharedRecords:
        """The inputs that workers have died with."""
        return self._scheduler.quarantine.records.shared(monotonic())

    def add_findings(self, findings: SharedFindings) -> None:
        self._on_event(PeersSampled(findings))

    def findings(self, everything: bool) -> SharedFindings:
        """Gives its new samples for stated agreements, or with `everything`, all that it has."""
        return self._scheduler.agreements.share(everything)

    async def leave(self, for_good: bool) -> None:
        """Kills its workers, or else leaves them for another coordinator."""
        self._left = True
        self._comparer.close()
        await self.roster.leave(for_good)

    @property
    def open(self) -> bool:
        """Whether it takes requests."""
        return self.roster.open and not self.fault

    @property
    def answered(self) -> int:
        """The number of inputs in flight that have an answer already."""
        return sum(len(request.outcomes) for request in self._waiting)

    @property
    def in_use(self) -> bool:
        """Whether requests with deadlines are coming, and the service has workers for them."""
        return monotonic() < self._asked_at + IN_USE and bool(self.serving or self.manager.others.serving)

    @property
    def serving(self) -> int:
        return self._pool.serving

    @property
    def rate(self) -> float:
        """The inputs a second that its workers can do. It is 0 if a request would get no answer."""
        return 0 if self.fault else self._pool.rate(monotonic())

    def started(self) -> bool:
        """Whether every worker that has room has tried to load the model. Raises if none can serve."""
        if self.fault:
            raise GCCRayError(self.fault)
        return self.loader.all_tried()

    def status(self, number: int) -> CoordinatorStatus:
        scheduler, reads = self._scheduler, read_statuses(self._scheduler)
        return CoordinatorStatus(
            id=number,
            pid=os.getpid(),
            queue_depth=len(scheduler.queue),
            requests_in_flight=len(scheduler.requests),
            counters=Counters(**scheduler.counters),
            audit_samples=sum(read.audit_samples for read in reads),
            audited_agreement=audited_agreement(reads),
            reads=reads,
            agreements=agreement_statuses(scheduler, number),
        )
