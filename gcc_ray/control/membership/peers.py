"""The service's other cells, any of which may freeze, die and be replaced."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from ray.exceptions import ActorDiedError, RayError

from gcc_ray.autoscaling.autoscaler import Target
from gcc_ray.control.membership.rpc import Channel, find_cells
from gcc_ray.ray_runtime.head import ask_head
from gcc_ray.scheduling import Ballot, SharedRecords

# Silence is counted in ticks of this cell's own loop, so that its own freeze is not taken for the others'.
TICK = 0.1
# Ticks of silence after which a cell's requests go elsewhere, and after which its workers do.
QUIET, GONE = 3, 40
# Ticks between heartbeats: at least, and for each cell, so that a large cluster's heartbeats stay cheap. One
# whose silence would keep a request waiting is asked sooner.
PERIOD = 6, 0.3


@dataclass(frozen=True)
class Heartbeat:
    """What a cell says of itself. `born` is on its wall clock, and only ever gives cells an order.

    `rate` is the inputs a second that its `serving` workers can do. It coordinates `inputs`, and has
    `admitted` so many from its own callers. It holds the workers with these `numbers`, of which some are
    `draining`. If it could trade one now, `tradable` has their nodes. It is `busy` while it is short of CPU itself.
    It has `records` of the inputs that workers died with. It has `started` once its workers have all tried to
    load, is `in_use` while requests are coming, and is `needed` until its model has been replaced and has no more.
    """

    born: float
    number: int
    node: str
    url: str | None
    leaving: bool
    rate: float
    busy: bool
    cause: str | None
    serving: int
    inputs: int
    admitted: int
    numbers: Sequence[int]
    draining: Sequence[int]
    ballots: Sequence[Ballot]
    tradable: Sequence[str]
    started: bool
    in_use: bool
    needed: bool
    records: SharedRecords = field(default_factory=dict)
    # Only in a pool that follows the load, as in `Scaling`.
    usage: Mapping[str, float] = field(default_factory=dict)
    nodes: Mapping[int, str] = field(default_factory=dict)
    target: Target | None = None
    surplus: Sequence[int] = ()


@dataclass(eq=False)
class Peer:
    """Another cell.

    `pending` has a future for each request that was handed to it, and `ours` counts those requests' inputs.
    """

    name: str
    actor: Any
    heartbeat: Heartbeat | None = None
    silence: int = 0
    asked: bool = False
    doubted: bool = False
    pending: dict[int, "asyncio.Future[Any]"] = field(default_factory=dict)
    ours: int = 0
    others: int = 0

    def fall_silent(self, ticks: int) -> None:
        self.silence = max(self.silence, ticks)
        for answer in self.pending.values():
            if self.silence >= QUIET and not answer.done():
                answer.set_result(None)


class Peers:
    """Keeps track of the other cells by their heartbeats.

    `on_loss` hears of each cell that dies without leaving. `is_lost` finds out whether a node is.
    """

    def __init__(
        self,
        channel: Channel,
        name: str,
        on_loss: Callable[[Heartbeat], None],
        is_lost: Callable[[str], Awaitable[bool]],
    ) -> None:
        self.all: dict[str, Peer] = {}
        self.channel, self._name = channel, name
        self._on_loss, self._is_lost = on_loss, is_lost
        self._actors: dict[str, Any] = {}
        self._watchers: dict[str, asyncio.Task[None]] = {}

    def heard_within(self, ticks: int) -> dict[Peer, Heartbeat]:
        """The peers that have been silent for fewer ticks, with their last heartbeats."""
        return {peer: peer.heartbeat for peer in self.all.values() if peer.heartbeat and peer.silence < ticks}

    @property
    def all_asked(self) -> bool:
        return all(peer.asked or peer.silence >= 5 * QUIET for peer in self.all.values())

    def neighbours_at(self, url: str) -> int:
        """The number of other cells that answer at this address."""
        return sum(heartbeat.url == url for heartbeat in self.heard_within(QUIET).values())

    def silent_neighbours(self, url: str | None) -> str:
        """The names of the silent cells that share this address, or may have begun to since their last heartbeat."""
        near = [p for p in self.all.values() if p.heartbeat and p.heartbeat.url in (url, None)]
        for peer in near:
            peer.doubted = True  # Whoever asks may be waiting for it, and will ask again.
        return ",".join(sorted(peer.name.rpartition("#")[2] for peer in near if peer.silence >= QUIET))

    def close(self) -> None:
        self._on_loss = lambda _: None
        for watcher in self._watchers.values():
            watcher.cancel()

    async def survey(self) -> None:
        self._actors = await ask_head(find_cells, self.channel.application, self._actors)
        for name in self._watchers.keys() - self._actors.keys():
            self._watchers.pop(name).cancel()
        for name in self._actors.keys() - self._watchers.keys() - {self._name}:
            peer = self.all[name] = Peer(name, self._actors[name])
            self._watchers[name] = asyncio.create_task(self._watch(peer))

    async def ask(self, subject: str, peers: Sequence[Peer], *args: object, seconds: float = 1) -> list[Any]:
        """Asks the peers, and gives the answers that come within so many seconds."""
        calls = (asyncio.wait_for(self.channel.send(peer.actor, subject, *args), seconds) for peer in peers)
        answers = await asyncio.gather(*calls, return_exceptions=True)
        return [answer for answer in answers if answer and not isinstance(answer, BaseException)]

    async def _watch(self, peer: Peer) -> None:
        try:
            with suppress(ActorDiedError):
                while True:
                    await self._beat(peer)
                    for tick in range(max(PERIOD[0], round(PERIOD[1] * len(self.all)))):
                        await asyncio.sleep(TICK)
                        if peer.doubted or (tick and peer.pending):
                            break
        finally:
            peer.fall_silent(GONE)
            del self.all[peer.name]
            if peer.heartbeat and not peer.heartbeat.leaving:
                self._on_loss(peer.heartbeat)

    async def _beat(self, peer: Peer) -> None:
        answer, peer.doubted = asyncio.ensure_future(self.channel.send(peer.actor, "heartbeat")), False
        try:
            while not (await asyncio.wait([answer], timeout=TICK))[0]:
                peer.fall_silent(peer.silence + 1)
            peer.heartbeat, peer.silence, peer.asked = answer.result(), 0, True
            peer.others = max(peer.heartbeat.inputs - peer.ours, 0) if peer.heartbeat else 0
        except ActorDiedError:
            raise
        except RayError:  # Its node cannot be reached, for now.
            peer.fall_silent(max(peer.silence + PERIOD[0], QUIET))
            if peer.heartbeat and await self._is_lost(peer.heartbeat.node):
                peer.fall_silent(GONE)
        finally:
            answer.cancel()
