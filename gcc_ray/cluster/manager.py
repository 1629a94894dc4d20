"""Finds a process for a place in the pool: one that no coordinator holds, or else a new one.

Workers are named actors, `SERVICE/GENERATION/NUMBER`. Those of one generation run the same job, and any of
its coordinators can take them over.
"""

import asyncio
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from time import monotonic
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from gcc_ray.display.logs import LogEvent
from gcc_ray.errors import UnavailableError, one_line
from gcc_ray.ray_runtime.environments import PIXEL_ENVIRONMENT, WORKER_ENVIRONMENT
from gcc_ray.ray_runtime.frozen import kill_process
from gcc_ray.ray_runtime.head import actor_names, ask_head
from gcc_ray.ray_runtime.nodes import is_lost, list_nodes
from gcc_ray.ray_runtime.placement import Placement
from gcc_ray.ray_runtime.resources import Demand, Nodes
from gcc_ray.worker.actor import WorkerActor
from gcc_ray.worker.job import Job

NAMESPACE = "gcc-ray"
# Only the text of Ray's error tells this from any other death of an actor.
NODE_DIED = "because its node has died"
# Seconds for a worker to answer a question that takes it no work, and between looks for a free one.
RPC_TIMEOUT, POLL = 1.0, 0.2
# Seconds for another coordinator to take a worker that was left for it.
HANDOVER_TIMEOUT = 4.0
# Seconds for the other coordinators to hear of a change, and for the head to forget a worker that was killed.
PROPAGATION = 5.0
# Seconds after which a place that is still empty is logged.
LONG_WAIT = 15.0

# A call that is cancelled before Ray has sent it leaves a gap in the order, behind which later ones would wait.
# One thread is for the call that runs, and one for the next.
_OPTIONS: Any = {
    "concurrency_groups": {"aside": 1, "files": 1},
    "allow_out_of_order_execution": True,
    "max_concurrency": 2,
}
Actor: Any = ray.remote(**_OPTIONS)(WorkerActor)


@dataclass(frozen=True)
class Owner:
    """The names of a coordinator, by which its workers are named. If its workers are `shared`, they outlive it.

    The `first` ones of a service find the workers that were started ahead of them.
    """

    service: str
    generation: str
    name: str
    shared: bool = True
    first: bool = False

    @property
    def prefix(self) -> str:
        """How its workers' names begin."""
        return f"{self.service}/{self.generation}/"


@dataclass(frozen=True)
class OtherCells:
    """The generation's other coordinators that answer, and the numbers of their workers. Some are `draining`.

    So many of those workers are `serving`.
    """

    names: Collection[str] = ()
    numbers: Collection[int] = ()
    draining: Collection[int] = ()
    serving: int = 0


@dataclass(eq=False)
class Handle:
    """One worker's actor. It has a `placement` once it has answered, and is `new` if this coordinator started it."""

    number: int
    actor: Any = field(repr=False)
    new: bool
    placement: Placement | None = None
    draining: bool = False
    needless: bool = False
    reserved: bool = False


class WorkerManager:
    """Starts, takes over and stops one coordinator's worker actors.

    `size` is how many workers the whole generation should have, beside any on nodes that are being drained. A pool
    that follows the load is told its size. Ray's autoscaler sees each worker that waits for a node. `planned` has
    the placements of the workers, by number, that Ray is not to place.
    """

    def __init__(self, owner: Owner, demand: Demand, stall_s: float, log: Callable[[LogEvent], None]) -> None:
        self.owner, self.others, self._log = owner, OtherCells(), log
        self.handles: dict[int, Handle] = {}
        self.size = 0
        self.unheld: set[int] = set()  # At the last survey.
        self.excluded: set[int] = set()
        self._one_is_free = False
        self._asked, self._demand, self._stall_s = demand, demand, stall_s
        self.planned: Mapping[int, Placement] = {}
        self._nodes = list_nodes()
        self._prefix = owner.prefix
        self._turn = asyncio.Lock()
        self._releases: set[asyncio.Task[None]] = set()

    @property
    def threads(self) -> int:
        return self._demand.threads(self._staying)

    @property
    def on_gpus(self) -> bool:
        return bool(self._demand.gpus)

    @property
    def room(self) -> int:
        """How many of its workers the nodes that stay could hold."""
        return self._demand.room(self._staying)

    @property
    def fits(self) -> bool:
        return self.room >= self.size

    @property
    def draining(self) -> list[int]:
        return [number for number, handle in self.handles.items() if handle.draining]

    @property
    def _staying(self) -> Nodes:
        return [node.resources for node in self._nodes.values() if node.gone_at is None]

    def gone_at(self, node: str) -> float | None:
        """When a node will be taken away, if it is being drained."""
        return self._nodes[node].gone_at if node in self._nodes else None

    def is_idle(self, node: str) -> bool:
        """Whether Ray's autoscaler would release a node if it had no cells."""
        return node in self._nodes and self._nodes[node].idle and node != self.head

    @property
    def head(self) -> str:
        return next((name for name, node in self._nodes.items() if node.is_head), "")

    @property
    def nodes(self) -> dict[int, str]:
        """The node of each worker that has one and is staying, by the worker's number."""
        return {
            n: handle.placement.node
            for n, handle in self.handles.items()
            if handle.placement and not handle.draining
        }

    def update(self, demand: Demand, stall_s: float) -> None:
        """Takes a new number of workers, from the next survey on. The workers stay of the same kind."""
        self._asked, self._stall_s = demand, stall_s
        self._demand = replace(demand, gpus=self._demand.gpus).settled(self._staying)

    def reserve(self) -> None:
        """Has each colocated worker ask for its resources. Until all are placed, it could take another's."""
        for handle in self.handles.values():
            if handle.placement and handle.placement.colocated and not handle.reserved:
                handle.reserved = True
                handle.actor.reserve.remote().future()  # Ray would print an error that nobody has fetched.

    async def is_lost(self, node: str) -> bool:
        return await is_lost(self._nodes.get(node))

    async def survey(self) -> None:
        nodes = await ask_head(list_nodes)
        unheld = self._unheld(self._numbers(await ask_head(actor_names, NAMESPACE, self._prefix)))
        self._nodes, self.unheld, self._one_is_free = nodes, unheld, bool(unheld & self.unheld)
        # Once there are workers their kind stays. Until then, the first GPU may only just have come.
        if not (
            self.size and (self._demand.gpus or any(handle.placement for handle in self.handles.values()))
        ):
            self._demand = self._asked.settled(self._staying)
        self.size = self.size if self._demand.most else self._demand.size(self._staying)

    async def acquire(self, last: Handle | None) -> Handle:
        """Finds or starts a worker, and waits until its process answers. `last` is the worker that it replaces."""
        began, logged = monotonic(), False
        await self.settle()
        while True:
            # Shielded, since a process that was made for a place that is gone must still be let go.
            finding = asyncio.ensure_future(self._find(last))
            try:
                if (handle := await asyncio.shield(finding)) and await self._claim(handle):
                    return handle
            except BaseException:
                finding.add_done_callback(self._give_back)
                raise
            if not (handle or logged) and (logged := monotonic() > began + LONG_WAIT):
                self._warn(f"a place has been empty for {LONG_WAIT:.0f} s: other cells hold all the workers")
            await asyncio.sleep(POLL)

    def start_ahead(self, job: Job) -> None:
        """Starts the workers before any cell exists, so that they load the model while Serve starts."""
        self._demand = self._asked.settled(self._staying)
        for number in range(
            self._demand.size(self._staying) if self._demand.workers == "auto" else self._demand.workers
        ):
            # A cell will meet any error again. Ray would print the traceback of one that nobody has fetched.
            self._create(number, None).load.remote(self.owner.name, job, self.threads).future()

    def let_go(self, handle: Handle, for_good: bool) -> None:
        """Gives up a worker. It is left for another coordinator if it could be of use to one, and otherwise killed."""
        useless = handle.draining or (handle.new and not handle.placement)
        task = asyncio.create_task(self._let_go(handle, for_good or useless))
        self._releases.add(task)
        task.add_done_callback(self._releases.discard)

    def exclude_own(self) -> None:
        """Keeps this coordinator from taking back any of its present workers for a while."""
        self.excluded = set(self.handles)
        asyncio.get_running_loop().call_later(HANDOVER_TIMEOUT, self.excluded.clear)

    async def settle(self) -> None:
        if self._releases:
            await asyncio.wait(self._releases)

    async def _find(self, last: Handle | None) -> Handle | None:
        async with self._turn:
            listed, handle = self._numbers(await ask_head(actor_names, NAMESPACE, self._prefix)), None
            with suppress(ValueError):  # The name has gone meanwhile, or another coordinator has taken it.
                if free := self._unheld(listed):
                    number = last.number if last and last.number in free else min(free)
                    handle = Handle(
                        number, await ask_head(ray.get_actor, f"{self._prefix}{number}", NAMESPACE), False
                    )
                elif (unused := self._unused(listed, last)) is not None:
                    planned = self.planned.get(unused)
                    planned = planned if planned and self._stays(planned.node) else None
                    handle = Handle(unused, await ask_head(self._create, unused, planned), True)
            if handle:
                self.handles[handle.number] = handle
            return handle

    def _unused(self, listed: set[int], last: Handle | None) -> int | None:
        """The number for a new worker, if one is needed.

        A cell that names a number that is not listed is about to use it again, or to stop naming it.
        """
        most = self.size + len(listed & {*self.draining, *self.others.draining})
        if len(listed) >= most:
            return None
        if last and last.number not in listed:
            return last.number
        return min(set(range(most)).difference(listed, self.handles, self.others.numbers), default=None)

    async def _claim(self, handle: Handle) -> bool:
        """Asks a worker to obey this coordinator, and gives whether it does.

        Raises if a new process fails to start, unless Ray had sent it to a node that was lost already.
        """
        try:
            if await self._answers(handle):
                claim = handle.actor.claim.remote(self.owner.name, list(self.others.names))
                handle.placement = await asyncio.wait_for(claim, self._stall_s)
            elif handle.new or handle.number not in self.others.numbers:
                await self._let_go(handle, for_good=True)
        except (RayError, TimeoutError) as error:
            if handle.new and NODE_DIED not in str(error):
                raise UnavailableError(f"its process did not start: {one_line(error)}") from None
        if not handle.placement:  # It may be serving another cell, even on the far side of a broken network.
            self._forget(handle)
        return bool(handle.placement)

    async def _answers(self, handle: Handle) -> bool:
        """Waits for a worker's first answer, and gives whether it came.

        A silent process waits for a node, or is frozen. It is given up as soon as another is free, or else after a
        time.
        """
        answer, began, logged = asyncio.ensure_future(handle.actor.placement.remote()), monotonic(), False
        timeout = 4 * self._stall_s + LONG_WAIT if handle.new else max(self._stall_s, PROPAGATION)
        try:
            while not (await asyncio.wait([answer], timeout=POLL))[0]:
                if not handle.new and handle.number in self.others.numbers:
                    return False
                if handle.new and self._one_is_free:
                    self._one_is_free = False
                    return False
                if monotonic() > began + timeout:
                    if not handle.new:
                        self._warn(
                            f"worker {handle.number} has no cell and is silent, so it is being replaced"
                        )
                    elif self.fits:
                        raise TimeoutError(f"it gave no answer in {timeout:.0f} s")
                    return False
                expected = self._demand.most and not self.fits  # A node takes minutes to come.
                if not (logged or expected) and (logged := monotonic() > began + LONG_WAIT):
                    awaited = "Ray to start its process" if self.fits else "a node that has room"
                    self._warn(f"worker {handle.number} has waited {LONG_WAIT:.0f} s for {awaited}")
            return bool(answer.result())
        finally:
            answer.cancel()

    async def _let_go(self, handle: Handle, for_good: bool) -> None:
        """Releases or kills a worker.

        One that obeys another coordinator is left alone, since this one may have been frozen meanwhile.
        """
        ours, silent = True, False
        try:
            try:
                release = handle.actor.release.remote(self.owner.name, for_good)
                ours = await asyncio.wait_for(release, RPC_TIMEOUT)
            except (RayError, TimeoutError):
                silent = True
            if silent and for_good:
                await ask_head(kill_process, handle.actor)
            if ours and for_good:
                await self._kill(handle)
        except RayError as error:  # It is then found without a holder, and taken or killed.
            self._warn(f"worker {handle.number} could not be stopped: {one_line(error)}")
        finally:
            self._forget(handle)

    def _forget(self, handle: Handle) -> None:
        if self.handles.get(handle.number) is handle:
            del self.handles[handle.number]

    async def _kill(self, handle: Handle) -> None:
        """Kills a worker, and waits until its name is gone.

        The name outlasts it a little, and would pass for that of a free worker.
        """
        await ask_head(ray.kill, handle.actor)
        until = monotonic() + PROPAGATION
        while monotonic() < until:
            if handle.number not in self._numbers(await ask_head(actor_names, NAMESPACE, self._prefix)):
                return
            await asyncio.sleep(POLL / 4)

    def _give_back(self, finding: "asyncio.Future[Handle | None]") -> None:
        if not (finding.cancelled() or finding.exception()) and (handle := finding.result()):
            self.let_go(handle, for_good=False)

    def _warn(self, message: str) -> None:
        self._log(LogEvent("warning", "worker_delayed", message))

    def _stays(self, node: str) -> bool:
        return node in self._nodes and self._nodes[node].gone_at is None

    def _numbers(self, names: list[str]) -> set[int]:
        return {int(name.removeprefix(self._prefix)) for name in names if name.startswith(self._prefix)}

    def _unheld(self, listed: set[int]) -> set[int]:
        return listed.difference(self.handles, self.others.numbers, self.excluded)

    def _create(self, number: int, planned: Placement | None) -> Any:
        return Actor.options(
            name=f"{self._prefix}{number}",
            namespace=NAMESPACE,
            lifetime="detached" if self.owner.shared else None,
            num_cpus=0 if planned else self._demand.cpus,
            num_gpus=0 if planned else self._demand.gpus,
            scheduling_strategy=NodeAffinitySchedulingStrategy(planned.node, soft=False)
            if planned
            else "SPREAD",
            enable_task_events=False,
            runtime_env={"env_vars": PIXEL_ENVIRONMENT | WORKER_ENVIRONMENT},
        ).remote(self.owner.name, planned)


def dismiss_all(prefix: str) -> None:
    """Kills the workers whose names begin so, whoever holds them."""
    dismiss(actor_names(NAMESPACE, prefix))


def dismiss(names: Collection[str]) -> None:
    """Kills the workers of these names, frozen or not."""
    actors: list[Any] = []
    for name in names:
        with suppress(ValueError):  # It has gone already.
            actors.append(ray.get_actor(name, NAMESPACE))
    asked = {actor.placement.remote(): actor for actor in actors}
    _, unanswered = ray.wait(list(asked), num_returns=len(asked), timeout=RPC_TIMEOUT)
    tasks = [task for question in unanswered for task in kill_process(asked[question])]
    for question, actor in asked.items():
        question.future()  # Ray would print an error that nobody has fetched.
        ray.kill(actor)
    ray.wait(tasks, num_returns=len(tasks), timeout=PROPAGATION)
