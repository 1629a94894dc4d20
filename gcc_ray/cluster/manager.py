"""Gets a coordinator the workers that are assigned to it: it takes over those that exist, and starts the others."""

import asyncio
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from time import monotonic
from typing import Any

import ray
from ray.exceptions import RayError

from gcc_ray.cluster.actors import KILL_TIMEOUT, NAMESPACE, RPC_TIMEOUT, Owner, create, dismiss
from gcc_ray.cluster.assignment import Census
from gcc_ray.display.logs import LogEvent
from gcc_ray.errors import UnavailableError, one_line
from gcc_ray.ray_runtime.frozen import kill_process
from gcc_ray.ray_runtime.head import actor_names, ask_head
from gcc_ray.ray_runtime.nodes import is_lost, list_nodes
from gcc_ray.ray_runtime.placement import Placement
from gcc_ray.ray_runtime.resources import Demand, Nodes

# Only the text of Ray's error tells this from any other death of an actor.
NODE_DIED = "because its node has died"
# Seconds between tries to claim a worker.
POLL = 0.2
# The fewest seconds for which a worker that is taken over may be silent, since it may only just have been started.
LEAST_PATIENCE = 5.0
# Seconds after which a wait for a worker is logged.
LONG_WAIT = 15.0


@dataclass(frozen=True)
class OtherCells:
    """The generation's other coordinators that answer: their `names`, and how many workers they have `serving`."""

    names: Collection[str] = ()
    serving: int = 0


@dataclass(eq=False)
class Handle:
    """A coordinator's hold on one worker's actor.

    - `new`: whether this coordinator started it.
    - `placement`: where it runs, once it obeys this coordinator.
    - `draining`: whether it is to be killed once it has ended its calls.
    - `needless`: whether that is because the pool has shrunk, and not because its node is going.
    - `reserved`: whether it has been told to reserve its resources.
    """

    number: int
    actor: Any = field(repr=False)
    new: bool
    placement: Placement | None = None
    draining: bool = False
    needless: bool = False
    reserved: bool = False


class WorkerManager:
    """Starts, takes over and stops one coordinator's worker actors.

    - `assigned`: the numbers of the workers that it should hold.
    - `handles`: the workers that it holds or is claiming, by number.
    - `size`: how many workers the whole generation should have, beside any that are draining. A pool that follows the
      load is told its size.
    - `planned`: the placements of the workers that Ray is not to place, by number.
    - `listed`, `nodes`: the generation's actors and the cluster's nodes, at the last survey.
    """

    def __init__(self, owner: Owner, demand: Demand, stall_s: float, log: Callable[[LogEvent], None]) -> None:
        self.owner = owner
        self.others = OtherCells()
        self.assigned: set[int] = set()
        self.handles: dict[int, Handle] = {}
        self.size = 0
        self.planned: Mapping[int, Placement] = {}
        self.listed: set[int] = set()
        self.nodes = list_nodes()
        self._asked = self._demand = demand
        self._stall_s, self._log = stall_s, log
        self._turn = asyncio.Lock()
        self._releases: set[asyncio.Task[None]] = set()

    # The cluster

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
    def _staying(self) -> Nodes:
        return [node.resources for node in self.nodes.values() if node.gone_at is None]

    def gone_at(self, node: str) -> float | None:
        """When a node will be taken away, if it is being drained."""
        return self.nodes[node].gone_at if node in self.nodes else None

    async def is_lost(self, node: str) -> bool:
        return await is_lost(self.nodes.get(node))

    def update(self, demand: Demand, stall_s: float) -> None:
        """Takes a new number of workers, from the next survey on. The workers stay of the same kind."""
        self._asked, self._stall_s = demand, stall_s
        self._demand = replace(demand, gpus=self._demand.gpus).settled(self._staying)

    async def survey(self) -> None:
        """Asks the head about the nodes and the workers, and fits the pool's size to the nodes."""
        self.nodes, self.listed = await ask_head(list_nodes), await self._list()
        # Once there are workers their kind stays. Until then, the first GPU may only just have come.
        if not (self.size and (self._demand.gpus or self.node_of)):
            self._demand = self._asked.settled(self._staying)
        if not self._demand.most:
            self.size = self._demand.size(self._staying)

    # Its workers

    @property
    def node_of(self) -> dict[int, str]:
        """The node of each worker that it holds, by the worker's number."""
        return {number: handle.placement.node for number, handle in self.handles.items() if handle.placement}

    @property
    def draining(self) -> list[int]:
        return [number for number, handle in self.handles.items() if handle.draining]

    def census(self) -> Census:
        """What this coordinator knows of the workers without asking any other."""
        return Census(self.listed, self.node_of, self.draining, self.nodes)

    def reserve(self) -> None:
        """Has each colocated worker ask for its resources. Until all are placed, it could take another's."""
        for handle in self.handles.values():
            if handle.placement and handle.placement.colocated and not handle.reserved:
                handle.reserved = True
                handle.actor.reserve.remote().future()  # Ray would print an error that nobody has fetched.

    async def acquire(self, last: Handle | None) -> Handle:
        """Gets one more of its assigned workers, and waits until that obeys. It prefers the number of the `last`."""
        warn_at = monotonic() + LONG_WAIT
        await self.settle()
        while True:
            if handle := await self._find(last):
                try:
                    if await self._claim(handle):
                        return handle
                except BaseException:
                    self.let_go(handle, for_good=False)
                    raise
                if not handle.new and monotonic() > warn_at:
                    warn_at = monotonic() + 4 * LONG_WAIT
                    self._warn(f"worker {handle.number} could not be taken over in {LONG_WAIT:.0f} s")
            await asyncio.sleep(POLL)

    def let_go(self, handle: Handle, for_good: bool) -> None:
        """Gives up a worker. It is left for another coordinator if it could be of use to one, and otherwise killed."""
        useless = handle.draining or (handle.new and not handle.placement)
        task = asyncio.create_task(self._let_go(handle, for_good or useless))
        self._releases.add(task)
        task.add_done_callback(self._releases.discard)

    async def settle(self) -> None:
        """Waits for the workers that it is letting go."""
        if self._releases:
            await asyncio.wait(self._releases)

    async def dismiss_strays(self, accounted_for: Collection[int]) -> None:
        """Kills the generation's other workers. A coordinator that died has left them, and they hold resources."""
        if strays := self.listed.difference(accounted_for):
            await ask_head(dismiss, [f"{self.owner.prefix}{number}" for number in strays])

    async def _find(self, last: Handle | None) -> Handle | None:
        """Looks up or creates the actor of an assigned worker that it does not hold yet, if there is one."""
        async with self._turn:
            missing = self.assigned - self.handles.keys()
            if not missing:
                return None
            number = last.number if last and last.number in missing else min(missing)
            try:
                handle = self.handles[number] = await ask_head(self._get_or_create, number)
            except ValueError:  # Another coordinator has just created it.
                return None
            return handle

    def _get_or_create(self, number: int) -> Handle:
        try:
            return Handle(number, ray.get_actor(f"{self.owner.prefix}{number}", NAMESPACE), new=False)
        except ValueError:
            planned = self.planned.get(number)
            if planned and (planned.node not in self.nodes or self.gone_at(planned.node) is not None):
                planned = None
            return Handle(number, create(self.owner, number, self._demand, planned), new=True)

    async def _claim(self, handle: Handle) -> bool:
        """Asks a worker to obey this coordinator, and gives whether it does. It refuses until its holder lets it go.

        Raises if a new process fails to start, unless Ray had sent it to a node that was lost already.
        """
        try:
            if await self._answers(handle):
                claim = handle.actor.claim.remote(self.owner.name, list(self.others.names))
                handle.placement = await asyncio.wait_for(claim, self._stall_s)
            elif handle.new or handle.number in self.assigned:
                await self._let_go(handle, for_good=True)
        except (RayError, TimeoutError) as error:
            if handle.new and NODE_DIED not in str(error):
                raise UnavailableError(f"its process did not start: {one_line(error)}") from None
        if not handle.placement:  # It may be serving another cell, even on the far side of a broken network.
            self._forget(handle)
        return bool(handle.placement)

    async def _answers(self, handle: Handle) -> bool:
        """Waits for a worker's first answer while it is assigned, and gives whether that came in time.

        A silent process waits for a node, or is frozen.
        """
        answer, began = asyncio.ensure_future(handle.actor.placement.remote()), monotonic()
        timeout = 4 * self._stall_s + LONG_WAIT if handle.new else max(self._stall_s, LEAST_PATIENCE)
        logged = False
        try:
            while handle.number in self.assigned:
                await asyncio.wait([answer], timeout=POLL)
                if answer.done():
                    return bool(answer.result())
                waited = monotonic() - began
                if waited > timeout:
                    if not handle.new:
                        self._warn(
                            f"worker {handle.number} has no cell and is silent, so it is being replaced"
                        )
                    elif self.fits:
                        raise TimeoutError(f"it gave no answer in {timeout:.0f} s")
                    break
                node_is_coming = self._demand.most and not self.fits  # That takes minutes.
                if waited > LONG_WAIT and not (logged or node_is_coming):
                    logged = True
                    awaited = "Ray to start its process" if self.fits else "a node that has room"
                    self._warn(f"worker {handle.number} has waited {LONG_WAIT:.0f} s for {awaited}")
            return False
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
        except RayError as error:  # It is then claimed again, or dismissed as a stray.
            self._warn(f"worker {handle.number} could not be stopped: {one_line(error)}")
        finally:
            self._forget(handle)

    def _forget(self, handle: Handle) -> None:
        if self.handles.get(handle.number) is handle:
            del self.handles[handle.number]

    async def _kill(self, handle: Handle) -> None:
        """Kills a worker, and waits until its name is gone, which takes a little longer."""
        await ask_head(ray.kill, handle.actor)
        until = monotonic() + KILL_TIMEOUT
        while handle.number in await self._list() and monotonic() < until:
            await asyncio.sleep(POLL / 4)

    async def _list(self) -> set[int]:
        names = await ask_head(actor_names, NAMESPACE, self.owner.prefix)
        return {int(name.removeprefix(self.owner.prefix)) for name in names}

    def _warn(self, message: str) -> None:
        self._log(LogEvent("warning", "worker_delayed", message))
