"""The worker processes behind a scheduler's pool: starting, calling and stopping them."""

import asyncio
import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import ray
from ray.exceptions import RayActorError, RayError, RayTaskError, TaskCancelledError

from gcc_ray.cluster.manager import Handle, WorkerManager
from gcc_ray.errors import ModelError, UnavailableError, one_line
from gcc_ray.scheduling import Call, Failed, Purpose, Report, Returned, Worker
from gcc_ray.worker.actor import WorkerInfo
from gcc_ray.worker.job import Job
from gcc_ray.worker.shared_memory import Writer

# Long enough to download a large model. It counts from when the worker has a node.
LOAD_TIMEOUT = 900
# Seconds between looks at the files of a worker that is kept out.
FILES_PERIOD = 2
NODE_LOST = "its node was lost"


class Executor:
    """Starts workers and sends them calls.

    `on_end` is called on the event loop with each call's report, or with why there is none. `handles` has each
    place's process, or its last one.
    """

    def __init__(self, job: Job, manager: WorkerManager, on_end: Callable[[Returned | Failed], None]) -> None:
        self.handles: dict[Worker, Handle] = {}
        self.infos: dict[Worker, WorkerInfo] = {}
        self.placed: set[Worker] = set()
        self.job, self._manager, self._on_end = job, manager, on_end
        self._name = manager.owner.name
        self._writers: dict[Worker, Writer] = {}
        self._refs: dict[Call, Any] = {}
        # Threads are made as they are needed, and there is never more than one for each call.
        self._collectors = ThreadPoolExecutor(10_000, "collect")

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
                if info.profile.node == ray.get_runtime_context().get_node_id():
                    await self._share_memory(worker)
        except RayError as error:
            if handle.placement and await self._went_with(handle.placement.node, error):
                raise UnavailableError(NODE_LOST) from None
            taken_over = isinstance(error, RayTaskError) and isinstance(error.cause, UnavailableError)
            raise (UnavailableError if taken_over else ModelError)(_cause(error)) from None
        except TimeoutError:
            raise ModelError(f"the model did not load in {LOAD_TIMEOUT} s") from None
        self.infos[worker] = info
        return info

    async def until_files_change(self, worker: Worker) -> None:
        while not (await self.handles[worker].actor.inspect.remote()).changed:
            await asyncio.sleep(FILES_PERIOD)

    def stop(self, worker: Worker, for_good: bool) -> None:
        self.infos.pop(worker, None)
        self._writers.pop(worker, None)
        self._refs = {call: ref for call, ref in self._refs.items() if call.worker is not worker}
        if worker in self.placed:
            self.placed.remove(worker)
            self._manager.let_go(self.handles[worker], for_good)

    def send(self, calls: list[Call]) -> None:
        out = {self._invoke(call): call for call in calls if call.out}
        self._refs |= {call: ref for ref, call in out.items()}
        if out:
            self._collectors.submit(self._collect, out, asyncio.get_running_loop())

    def drop(self, calls: list[Call]) -> None:
        """Asks the workers to abandon these calls.

        Each still ends as any call does, when its worker has let go of it. A frozen one never does.
        """
        for call in calls:
            if call.out:
                ray.cancel(self._refs[call], recursive=False)

    def _end(self, call: Call, event: Returned | Failed) -> None:
        if writer := self._writers.get(call.worker):
            writer.release(call)
        if self._refs.pop(call, None) and call.out:
            self._on_end(event)

    async def _fail(self, call: Call, error: RayError) -> None:
        lost = await self._went_with(call.worker.profile.node, error)
        self._end(call, Failed(call.worker, NODE_LOST if lost else _cause(error), lost))

    async def _went_with(self, node: str, error: RayError) -> bool:
        return isinstance(error, RayActorError) and (error.preempted or await self._manager.is_lost(node))

    def _invoke(self, call: Call) -> Any:
        actor = self.handles[call.worker].actor
        if not call.pieces:
            return (actor.probe if call.purpose == Purpose.PROBE else actor.ping).remote(self._name)
        arguments, writer = (
            ([piece.pixels() for piece in call.pieces], call.rung, call.tasks),
            self._writers.get(call.worker),
        )
        if message := writer and writer.pack(arguments, call):
            return actor.run_shared.remote(pickle.dumps((self._name, message)))
        return actor.run.remote(self._name, *arguments)

    async def _share_memory(self, worker: Worker) -> None:
        """Sets up shared memory with a worker on this machine. Where that fails, Ray carries the pixels."""
        with suppress(OSError):
            writer = Writer()
            if await self.handles[worker].actor.attach.remote(self._name, writer.address):
                self._writers[worker] = writer

    def _collect(self, out: dict[Any, Call], loop: asyncio.AbstractEventLoop) -> None:
        """Waits for calls to end, in a thread, since `ray.wait` blocks.

        It wakes on each result. The timeout only lets go of the calls that the watchdog has written off.
        """
        while out:
            ready, waiting = ray.wait(list(out), timeout=1)
            for ref in ready:
                try:
                    result = ray.get(ref)
                    result = pickle.loads(result) if isinstance(result, bytes) else result
                except TaskCancelledError:
                    result = Report(dropped=True)
                except RayError as error:  # A failed call counts as ready too.
                    asyncio.run_coroutine_threadsafe(self._fail(out[ref], error), loop)
                    continue
                loop.call_soon_threadsafe(self._end, out[ref], Returned(out[ref], result))
            out = {ref: out[ref] for ref in waiting if out[ref].out}


def _cause(error: RayError) -> str:
    if isinstance(error, RayTaskError):
        return one_line(error.cause)
    return "its process died" if isinstance(error, RayActorError) else one_line(error)
