"""One cell's state: its coordinator, its share of the workers, and what it knows of the other cells."""

import asyncio
import os
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from math import inf
from random import choice
from time import monotonic, time

import ray

from gcc_ray.autoscaling.autoscaler import Bounds
from gcc_ray.cluster.coordinator import Coordinator
from gcc_ray.cluster.manager import OtherCells, Owner
from gcc_ray.config import Settings
from gcc_ray.errors import GCCRayError, one_line
from gcc_ray.logs import Event, fault_event
from gcc_ray.models.card import ModelCard
from gcc_ray.ray_runtime.cpu import CpuGauge
from gcc_ray.service.cell.margin import Margin
from gcc_ray.service.cell.queue_limit import QueueLimit
from gcc_ray.service.cell.stats import Snapshot, Stats
from gcc_ray.service.membership.peers import GONE, QUIET, TICK, Heartbeat, Peers
from gcc_ray.service.membership.router import Router
from gcc_ray.service.membership.rpc import INBOX, Channel
from gcc_ray.service.membership.scaling import Scaling
from gcc_ray.service.membership.shares import Losses, number_for, share_of, worth_trading
from gcc_ray.wire import CellStatus
from gcc_ray.worker.job import Job

# Seconds between questions to the head about nodes, cells and workers.
SURVEY = 1.0
# Seconds between warnings that it does not answer.
REMINDER = 30.0
# Seconds for which a node must have been idle before its cells leave it. A worker's replacement comes sooner.
VACANT_FOR = 3.0


class Cell:
    """It has a `url` while it takes connections. `rate` is the images a second that all cells' workers can do.

    It is `vacating` once its node has no worker left, in a pool that follows the load. It is `turning_away`
    while it asks load balancers to send no more.
    """

    def __init__(self, settings: Settings, job: Job, owner: Owner, channel: Channel) -> None:
        self.settings, self.stats = settings, Stats()
        self.url: str | None = None
        self.leaving = self.turning_away = self._loop_failed = False
        self.queue_limit = QueueLimit(settings.max_queue, settings.batch_size)
        self.margin, self.cpu = Margin(), CpuGauge()
        self.coordinator = Coordinator(job, owner, self.log, self.cpu)
        self.peers = Peers(
            channel, owner.name, owner.generation, self._lost, self.coordinator.manager.is_lost
        )
        self.router = Router(owner.name, self.coordinator, self.peers, self.margin, lambda: self._own_rate)
        self._owner, self._born, self._number = owner, time(), 0
        self._node: str = ray.get_runtime_context().get_node_id()
        self._borrowed_card: ModelCard | None = None
        self._own_rate = self.rate = 0.0
        self._draining = self._settled = False
        self._losses = Losses()
        least, most = job.demand.workers, job.demand.most
        self.scaling = Scaling(Bounds(int(least), most, settings.scale_down_s)) if most else None
        self._node_used_at, self._inherits, self.vacating = monotonic(), True, False
        self._events: deque[Event] = deque(maxlen=500)
        self._logged_at: dict[str, float] = {}
        self._tasks = [asyncio.create_task(self._reporting_faults(self._control_loop))]
        channel.expect(
            heartbeat=self._heartbeat,
            card=lambda: self.card,
            snapshot=self._snapshot,
            trade=self._trade,
        )

    @property
    def card(self) -> ModelCard | None:
        return self.coordinator.card or self._borrowed_card

    @property
    def cause(self) -> str | None:
        """Why a request would get no answer."""
        if self._draining:
            return "the service is shutting down"
        if self.coordinator.fault:
            return self.coordinator.fault
        if self.rate and self.card:
            return None
        causes = [
            self.coordinator.cause,
            *(heartbeat.cause for heartbeat in self.peers.heard_within(QUIET).values()),
        ]
        return "no worker is ready" + next((f": {cause}" for cause in causes if cause), " yet")

    @property
    def draining(self) -> bool:
        return self._draining

    @property
    def faulty(self) -> bool:
        """Whether gcc-ray's own code has failed here, so that the process must be replaced."""
        return self._loop_failed or bool(self.coordinator.fault)

    def started(self) -> bool:
        """Raises if the model cannot be loaded."""
        return self._settled and self.coordinator.started() and not self.cause

    def neighbours_at(self, url: str) -> int:
        """The other cells, of any generation, that answer there."""
        return sum(
            p.heartbeat.url == url and p.silence < QUIET for p in self.peers.all.values() if p.heartbeat
        )

    @property
    def has_staying_neighbour(self) -> bool:
        heartbeats = (p.heartbeat for p in self.peers.all.values() if p.heartbeat and p.silence < QUIET)
        return any(heartbeat.url == self.url and not heartbeat.leaving for heartbeat in heartbeats)

    def silent_neighbours(self) -> str:
        """Of those that share its socket, or may have begun to since their last heartbeat."""
        near = [p for p in self.peers.all.values() if p.heartbeat and p.heartbeat.url in (self.url, None)]
        for peer in near:
            peer.doubted = True  # Whoever asks may be waiting for it, and will ask again.
        return ",".join(sorted(peer.name.rpartition("#")[2] for peer in near if peer.silence >= QUIET))

    def log(self, event: Event) -> None:
        if self.peers.channel.model:
            event = replace(event, message=f"{self.settings.served_name}: {event.message}")
        event.write(self.settings.log_format)
        self._events.append(event)

    def warn_rarely(self, error: GCCRayError, request_id: str) -> None:
        """At most one of a kind a second, since trouble comes in floods."""
        if monotonic() - self._logged_at.get(error.code, -inf) >= 1:
            self._logged_at[error.code] = monotonic()
            self.log(Event("warning", error.code, str(error), request_id))

    async def snapshots(self) -> list[Snapshot]:
        """Of every cell that answers."""
        others = await self.peers.ask("snapshot", list(self.peers.heard_within(GONE)))
        return sorted([self._snapshot(), *others], key=lambda snapshot: snapshot.cell.id)

    async def close(self, for_good: bool) -> None:
        for task in self._tasks:
            task.cancel()
        INBOX.close()
        await self.coordinator.leave(for_good)

    async def see_out_notices(self) -> None:
        """Waits while it has workers on nodes that are being drained, since no other cell takes those over."""
        with suppress(TimeoutError):  # Serve may have heard of the drain first.
            await asyncio.wait_for(self._ask(self.coordinator.manager.survey), SURVEY)
        until = monotonic() + self.settings.timeout_s
        while not self._draining and monotonic() < until and self.coordinator.sees_out_notices(until):
            await asyncio.sleep(TICK)

    async def _reporting_faults(self, loop: Callable[[], Awaitable[None]]) -> None:
        try:
            await loop()
        except Exception as error:
            self._loop_failed = True
            self.log(fault_event(error))

    async def _control_loop(self) -> None:
        while not await self._ask(self.peers.survey):
            await asyncio.sleep(SURVEY)
        while not self.peers.all_asked:  # Or it would take the workers of cells that are there.
            await asyncio.sleep(TICK / 4)
        while not await self._ask(self.coordinator.manager.survey):
            await asyncio.sleep(SURVEY)
        if self.coordinator.manager.unheld and not (self._owner.first or self.peers.heard_within(GONE)):
            self.log(
                Event("error", "coordinator_lost", "a cell was lost, and this one takes over its workers")
            )
        self._tasks.append(asyncio.create_task(self._reporting_faults(self._survey)))
        while True:
            self._take_share()
            self._update_capacity()
            if not self.card and self.rate:
                ready = [peer for peer, heartbeat in self.peers.heard_within(QUIET).items() if heartbeat.rate]
                self._borrowed_card = next(iter(await self.peers.ask("card", ready[:1])), None)
            await self._tick()

    async def _tick(self) -> None:
        """Its sleep ends as an answer at its deadline does: by a timer, and then one more pass of the loop."""
        due = monotonic() + TICK
        await asyncio.sleep(TICK)
        self.margin.woke(monotonic() - due)
        self.cpu.update()

    async def _survey(self) -> None:
        """Apart from the rest, which goes on while the head is away."""
        while True:
            await asyncio.sleep(SURVEY)
            answered = await asyncio.gather(
                self._ask(self.peers.survey), self._ask(self.coordinator.manager.survey)
            )
            if not self.scaling:
                self._losses.note(self.coordinator.manager.size, monotonic())
            if not (self.scaling and self.coordinator.manager.is_idle(self._node)):
                self._node_used_at = monotonic()
            self.vacating |= monotonic() > self._node_used_at + VACANT_FOR
            if not all(answered):  # Without the head, a worker that was given up could not be taken over.
                continue
            if self._is_evicted():
                self.coordinator.hand_over_one()
            else:
                await self._spread()

    async def _ask(self, survey: Callable[[], Awaitable[None]]) -> bool:
        """Gives whether the head has answered."""
        try:
            await survey()
        except Exception as error:
            if monotonic() > self._logged_at.get("head_silent", -inf) + REMINDER:
                self._logged_at["head_silent"] = monotonic()
                self.log(Event("warning", "head_silent", f"cannot ask Ray's head: {one_line(error)}"))
            return False
        return True

    def _is_evicted(self) -> bool:
        """Whether its node is being drained or vacated, and a cell on a node that stays can take its workers."""
        gone_at = self.coordinator.manager.gone_at
        return (self.vacating or gone_at(self._node) is not None) and any(
            not heartbeat.leaving and gone_at(heartbeat.node) is None
            for heartbeat in self.peers.heard_within(GONE).values()
        )

    @property
    def _departing(self) -> bool:
        return self.leaving or self._is_evicted()

    async def _spread(self) -> None:
        """Nodes that join one by one leave each cell with one node's workers, which would all stall together."""
        others = self.peers.heard_within(QUIET).items()
        partners = [peer for peer, heartbeat in others if worth_trading(self._tradable(), heartbeat.tradable)]
        if partners and await self.peers.ask("trade", [choice(partners)]):
            self._trade()

    def _tradable(self) -> list[str]:
        return [] if self._departing else self.coordinator.tradable

    def _trade(self) -> bool:
        if able := bool(self._tradable()):
            self.coordinator.trade()
        return able

    def _take_share(self) -> None:
        living, manager = self.peers.heard_within(GONE), self.coordinator.manager
        numbers = {number for heartbeat in living.values() for number in heartbeat.numbers}
        draining = {number for heartbeat in living.values() for number in heartbeat.draining}
        serving = sum(heartbeat.serving for peer, heartbeat in living.items() if peer.silence < QUIET)
        manager.others = OtherCells([peer.name for peer in living], numbers, draining, serving)
        staying = {peer: heartbeat for peer, heartbeat in living.items() if not heartbeat.leaving}
        older = [p for peer, p in staying.items() if (p.born, peer.name) < (self._born, self._owner.name)]
        self._number = number_for(
            self._number, {p.number for p in older}, {p.number for p in staying.values()}
        )
        if self.scaling:
            self._scale(self.scaling, min(older, key=lambda heartbeat: heartbeat.born, default=None))
        share = share_of(
            len(older), len(staying) + 1, manager.size, self.settings.coordinators, manager.on_gpus
        )
        for peer in self.peers.all.values() if share != self.coordinator.share else ():
            peer.doubted = True  # Workers are about to change hands.
        if not self._departing:
            self.coordinator.resize(share, self.scaling.surplus if self.scaling else ())
        self.coordinator.add_ballots(
            [ballot for heartbeat in living.values() for ballot in heartbeat.ballots]
        )
        for heartbeat in living.values():
            self.coordinator.add_records(heartbeat.records)
        self._settled = True

    def _scale(self, scaling: Scaling, leader: Heartbeat | None) -> None:
        """An upgrade starts at the size that the generation before it has."""
        manager, earlier = self.coordinator.manager, scaling.target
        known = (peer.heartbeat for peer in self.peers.all.values() if peer.heartbeat and self._inherits)
        if followed := leader or next((heartbeat for heartbeat in known if heartbeat.target), None):
            scaling.follow(followed.target or earlier, followed.surplus if leader else ())
        elif not self._departing:
            others = {peer.name: heartbeat for peer, heartbeat in self.peers.heard_within(GONE).items()}
            heartbeats = others | {self._owner.name: self._heartbeat()}
            scaling.lead(
                {name: heartbeat.usage for name, heartbeat in heartbeats.items()},
                {
                    number: node
                    for heartbeat in heartbeats.values()
                    for number, node in heartbeat.nodes.items()
                },
                sum(heartbeat.serving for heartbeat in heartbeats.values()),
                manager.head,
            )
            if (size := scaling.target.size) != earlier.size:
                why = scaling.target.reason
                self.log(Event("info", "pool_resized", f"the pool goes from {earlier.size} to {size}: {why}"))
        manager.size, self._inherits = scaling.target.size, False

    def _update_capacity(self) -> None:
        """A coordinator that is only quiet still counts: its requests wait for it, or for its successor."""
        heartbeats = self.peers.heard_within(GONE).values()
        self._own_rate = self.coordinator.rate
        self.rate = self._own_rate + sum(heartbeat.rate for heartbeat in heartbeats)
        if not self._own_rate and any(
            heartbeat.rate for heartbeat in self.peers.heard_within(QUIET).values()
        ):
            self.coordinator.give_back()
        # Half of the timeout leaves room for a worker to be lost while the queue drains.
        capacity = min(self.settings.max_queue, self.rate * self.settings.timeout_s / 2)
        elsewhere = sum(heartbeat.admitted for heartbeat in heartbeats)
        self.queue_limit.capacity = max(capacity - elsewhere, capacity / (len(heartbeats) + 1))

    def _lost(self, heartbeat: Heartbeat) -> None:
        first = all(self._number < other.number for other in self.peers.heard_within(GONE).values())
        if first and not self._draining and heartbeat.generation == self._owner.generation:
            self.log(
                Event("error", "coordinator_lost", f"cell {heartbeat.number} was lost, and is being replaced")
            )

    def _heartbeat(self) -> Heartbeat:
        coordinator = self.coordinator
        return Heartbeat(
            self._owner.generation,
            self._born,
            self._number,
            self._node,
            self.url,
            self._departing,
            self._own_rate,
            coordinator.busy,
            coordinator.cause,
            coordinator.serving,
            coordinator.inputs,
            self.queue_limit.ahead(),
            list(coordinator.manager.handles),
            coordinator.manager.draining,
            coordinator.ballots(),
            self._tradable(),
            coordinator.records(),
            dict(coordinator.meter.totals) if coordinator.meter else {},
            coordinator.manager.nodes if self.scaling else {},
            self.scaling.target if self.scaling else None,
            self.scaling.surplus if self.scaling else (),
        )

    def _snapshot(self) -> Snapshot:
        status, workers = self.coordinator.status(self._number), self.coordinator.workers()
        self.stats.add_to(status.counters)
        cell = CellStatus(
            id=self._number,
            pid=os.getpid(),
            node=self._node,
            url=self.url,
            workers=sorted(w.id for w in workers),
        )
        coordinates = bool(self.coordinator.share or workers)
        figures = dict(self.stats.latencies), self.stats.recent(), self.stats.last_served
        return Snapshot(cell, coordinates, status, workers, self._losses.count, *figures)

    def take_events(self) -> list[Event]:
        """The events that have not been fetched before."""
        return [self._events.popleft() for _ in range(len(self._events))]

    def drain(self) -> bool:
        """Turns new requests away. Gives whether any are still in flight."""
        self._draining = True
        return bool(self.queue_limit.ahead() or self.coordinator.inputs)
