"""Keeps track of a model's other cells, any of which may freeze, die and be replaced."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from time import monotonic
from typing import Any

from ray.exceptions import ActorDiedError, RayError

from gcc_ray.control.membership.division import Division
from gcc_ray.control.membership.rpc import Channel, find_cells
from gcc_ray.ray_runtime.head import ask_head
from gcc_ray.scheduling import Ballot, Holdings, SharedRecords

# Seconds. Silence is counted in ticks of this cell's own loop, so that its own freeze is not taken for the others'.
TICK = 0.1
# Ticks of silence after which a cell's requests go to others.
QUIET = 3
# Ticks of silence after which a cell's workers go to others.
GONE = 40
# Ticks for which a new cell waits for another's first answer.
FIRST_ANSWER = 15
# The fewest ticks between two heartbeats of a cell.
PERIOD = 6
# Ticks between them for each cell that there is, so that a large cluster's heartbeats stay cheap.
PERIOD_PER_CELL = 0.3


@dataclass(frozen=True, kw_only=True)
class Heartbeat:
    """What a cell says of itself."""

    born: float  # On its wall clock. It only gives the cells an order.
    number: int
    node: str
    url: str | None
    started: bool  # Its workers have all tried to load the model.
    leaving: bool
    needed: bool  # Its model is still served, or its process still has requests for it.
    cause: str | None  # Why its workers cannot serve.

    rate: float  # The inputs a second that its workers can do.
    busy: bool  # It is short of CPU itself.
    in_use: bool  # Requests with deadlines are coming.
    inputs: Holdings  # In flight in its coordinator.
    admitted: int  # The inputs that it has accepted from its own callers.
    spent: Mapping[str, float]  # What the tokens that have a rate have spent in its process.
    usage: Mapping[str, float]  # Its meter's totals, in a pool that follows the load.

    serving: int  # How many of its workers are ready.
    node_of: Mapping[int, str]  # The node of each worker that it holds.
    draining: Sequence[int]  # The workers that it is about to stop.
    ballots: Sequence[Ballot]  # Which of its workers agree on the probe input.
    records: SharedRecords  # The inputs that workers have died with.
    division: Division | None  # The latest that it knows, if it made that itself.


@dataclass(eq=False)
class Peer:
    """Another cell, as this one sees it.

    - `heard_at`: when its last heartbeat came.
    - `silence`: the ticks for which it has owed an answer.
    - `answered`: whether its process has ever answered. It has no heartbeat while it has no cell for this model.
    - `urgent`: whether its next heartbeat is to be asked for at once.
    - `pending`: a future for each request that this cell has forwarded to it, by ticket.
    - `our_inputs`: the inputs of those requests.
    - `other_inputs`: the rest of its inputs, at its last heartbeat.
    """

    name: str
    actor: Any
    heartbeat: Heartbeat | None = None
    heard_at: float = -inf
    silence: int = 0
    answered: bool = False
    urgent: bool = False
    pending: dict[int, "asyncio.Future[Any]"] = field(default_factory=dict)
    our_inputs: Holdings = field(default_factory=Holdings)
    other_inputs: Holdings = field(default_factory=Holdings)

    def inputs(self) -> Holdings:
        """Each caller's inputs in its coordinator, as far as this cell knows."""
        inputs = Holdings(self.other_inputs)
        for caller, count in self.our_inputs.items():
            inputs.add(caller, count)
        return inputs

    def fall_silent(self, ticks: int) -> None:
        """Notes its silence. Once it is quiet, the requests that were forwarded to it end with None."""
        self.silence = max(self.silence, ticks)
        for answer in self.pending.values():
            if self.silence >= QUIET and not answer.done():
                answer.set_result(None)


class Peers:
    """Asks the other cells for their heartbeats.

    `on_loss` hears of each cell that dies without leaving. `is_lost` finds out whether a node is lost.
    """

    def __init__(
        self,
        channel: Channel,
        name: str,
        on_loss: Callable[[Heartbeat], None],
        is_lost: Callable[[str], Awaitable[bool]],
    ) -> None:
        self.all: dict[str, Peer] = {}
        self.channel, self.name = channel, name
        self._on_loss, self._is_lost = on_loss, is_lost
        self._actors: dict[str, Any] = {}
        self._watchers: dict[str, asyncio.Task[None]] = {}
        channel.expect(news=self._hasten)

    def heard_within(self, ticks: int) -> dict[Peer, Heartbeat]:
        """The peers that have been silent for fewer ticks, with their last heartbeats."""
        return {peer: peer.heartbeat for peer in self.all.values() if peer.heartbeat and peer.silence < ticks}

    @property
    def all_asked(self) -> bool:
        return all(peer.answered or peer.silence >= FIRST_ANSWER for peer in self.all.values())

    def neighbours_at(self, url: str) -> int:
        """The number of other cells that answer at this address."""
        return sum(heartbeat.url == url for heartbeat in self.heard_within(QUIET).values())

    def silent_neighbours(self, url: str | None) -> str:
        """The names of the silent cells that share this address, or may have begun to since their last heartbeat."""
        near = [peer for peer in self.all.values() if peer.heartbeat and peer.heartbeat.url in (url, None)]
        for peer in near:
            peer.urgent = True  # Whoever asks may be waiting for it, and will ask again.
        return ",".join(sorted(peer.name.rpartition("#")[2] for peer in near if peer.silence >= QUIET))

    def close(self) -> None:
        self._on_loss = lambda _: None
        for watcher in self._watchers.values():
            watcher.cancel()

    async def survey(self) -> None:
        """Asks the head which cells there are."""
        self._actors = await ask_head(find_cells, self.channel.application, self._actors)
        for name in self._watchers.keys() - self._actors.keys():
            self._watchers.pop(name).cancel()
        for name in self._actors.keys() - self._watchers.keys() - {self.name}:
            peer = self.all[name] = Peer(name, self._actors[name])
            self._watchers[name] = asyncio.create_task(self._watch(peer))

    async def ask(self, subject: str, peers: Sequence[Peer], *args: object, seconds: float = 1) -> list[Any]:
        """Asks the peers, and gives the answers that come within so many seconds."""
        calls = (asyncio.wait_for(self.channel.send(peer.actor, subject, *args), seconds) for peer in peers)
        answers = await asyncio.gather(*calls, return_exceptions=True)
        return [answer for answer in answers if answer and not isinstance(answer, BaseException)]

    def notify(self, names: Iterable[str]) -> None:
        """Has these cells ask for this one's heartbeat at once."""
        for name in self.all.keys() & names:
            # Ray would print an error that nobody has fetched.
            self.channel.send(self.all[name].actor, "news", self.name).future()

    def _hasten(self, name: str) -> None:
        if name in self.all:
            self.all[name].urgent = True

    async def _watch(self, peer: Peer) -> None:
        try:
            with suppress(ActorDiedError):
                while True:
                    await self._ask_for_heartbeat(peer)
                    await self._until_due(peer)
        finally:
            peer.fall_silent(GONE)
            del self.all[peer.name]
            if peer.heartbeat and not peer.heartbeat.leaving:
                self._on_loss(peer.heartbeat)

    async def _until_due(self, peer: Peer) -> None:
        """Waits for the time of a peer's next heartbeat. That is sooner if its silence would keep a request waiting."""
        for tick in range(max(PERIOD, round(PERIOD_PER_CELL * len(self.all)))):
            await asyncio.sleep(TICK)
            if peer.urgent or (peer.pending and tick > 0):
                return

    async def _ask_for_heartbeat(self, peer: Peer) -> None:
        peer.urgent = False
        answer = asyncio.ensure_future(self.channel.send(peer.actor, "heartbeat"))
        try:
            while not (await asyncio.wait([answer], timeout=TICK))[0]:
                peer.fall_silent(peer.silence + 1)
            peer.heartbeat, peer.silence, peer.answered = answer.result(), 0, True
            peer.heard_at = monotonic()
            theirs = peer.heartbeat.inputs if peer.heartbeat else Holdings()
            peer.other_inputs = Holdings(
                (caller, max(count - peer.our_inputs.get(caller, 0), 0)) for caller, count in theirs.items()
            )
        except ActorDiedError:
            raise
        except RayError:  # Its node cannot be reached, for now.
            peer.fall_silent(max(peer.silence + PERIOD, QUIET))
            if peer.heartbeat and await self._is_lost(peer.heartbeat.node):
                peer.fall_silent(GONE)
        finally:
            answer.cancel()
