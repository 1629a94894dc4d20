"""One cell's state: its coordinator, its share of the workers, and what it knows of the other cells."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf
from time import monotonic

from gcc_ray.cell.margin import Margin
from gcc_ray.cell.pooling import EvidencePool
from gcc_ray.cell.process import Process
from gcc_ray.cell.router import Router
from gcc_ray.cell.share import Share
from gcc_ray.cell.stats import Snapshot, Stats
from gcc_ray.cluster.coordinator import Coordinator
from gcc_ray.control.changes.catalog import Store
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.control.membership.peers import GONE, QUIET, TICK, Heartbeat, Peers
from gcc_ray.control.membership.rpc import Channel
from gcc_ray.display.logs import LogEvent, fault_event
from gcc_ray.errors import GCCRayError, one_line
from gcc_ray.images.reading import Reading
from gcc_ray.models.card import ModelCard
from gcc_ray.ray_runtime.cpu import CpuGauge
from gcc_ray.ray_runtime.head import ask_head
from gcc_ray.scheduling import Holdings
from gcc_ray.wire import CellStatus

# Seconds between questions to the head about nodes, cells and workers.
SURVEY = 1.0
# Seconds between warnings that it does not answer.
REMINDER = 30.0
# Seconds for which requests wait, and are not refused, while the only workers go from one cell to another.
CHANGING_HANDS = 15.0


class Cell:
    """One model in one process.

    - `rate`: the images a second that all cells' workers can do.
    - `version`: the model's version, once the cells have agreed which one they serve.
    - `earlier_version`: the version that release fa9fb17 gave that model.
    - `needed`: true until its model has been replaced or removed, and its process has no more requests for it.
    """

    def __init__(self, model: ServedModel, process: Process, store: Store, first: bool, delay: float) -> None:
        self.model, self.settings, self.process = model, model.settings, process
        self.rate = 0.0
        self.version: str | None = None
        self.earlier_version: str | None = None
        self.needed = True
        self.stats, self.margin, self.cpu = Stats(self.log), Margin(), CpuGauge()
        self._owner = replace(model.owner(store.application, process.name), first=first)
        coordinator = self.coordinator = Coordinator(model.job, self._owner, self.log)
        coordinator.admission.limit = self.settings.max_queue
        coordinator.loader.gently = lambda: process.in_use()
        coordinator.manager.planned = model.room.placements
        channel = Channel(store.application, model.generation)
        self.peers = Peers(channel, process.name, self._lost, coordinator.manager.is_lost)
        self.router = Router(coordinator, self.peers, self.margin, self.cpu, lambda: self._own_rate)
        self.share = Share(model, process, coordinator, self.peers, self._heartbeat, self.log)
        self._store, self._evidence = store, EvidencePool(store, model.generation, coordinator)
        self._own_rate = 0.0
        self._loop_failed = False
        self._changing_hands_until = self._warned_at = -inf
        self._tasks = [asyncio.create_task(self._reporting_faults(partial(self._control_loop, delay)))]
        channel.expect(heartbeat=self._heartbeat, snapshot=self._snapshot, inherit=self.stats.inherit)

    def update(self, model: ServedModel) -> None:
        """Takes the settings of a model of the same generation."""
        self.share.update(model)
        self.model, self.settings = model, model.settings
        self.coordinator.manager.planned = model.room.placements
        self.coordinator.update(model.job)

    @property
    def card(self) -> ModelCard | None:
        return self.coordinator.loader.pinned.card if self.coordinator.loader.pinned else None

    @property
    def cause(self) -> str | None:
        """Why a request would get no answer."""
        if self.process.draining:
            return "the service is shutting down"
        if self.coordinator.fault:
            return self.coordinator.fault
        # Its `rate` is up to a tick old, and a worker that has just become ready counts already.
        if self.card and (self.rate or self.coordinator.rate or monotonic() < self._changing_hands_until):
            return None
        causes = [
            self.coordinator.loader.cause,
            *(heartbeat.cause for heartbeat in self.peers.heard_within(QUIET).values()),
        ]
        cause = next(filter(None, causes), None)
        return f"no worker is ready: {cause}" if cause else "no worker is ready yet"

    @property
    def busy(self) -> bool:
        """Whether it has requests in flight."""
        return bool(self.coordinator.admitted or self.coordinator.inputs)

    @property
    def in_use(self) -> bool:
        """Whether requests with deadlines are coming to any cell."""
        return self.coordinator.in_use or any(beat.in_use for beat in self.peers.heard_within(GONE).values())

    @property
    def finished(self) -> bool:
        """Whether no process has any more requests for its workers."""
        others = self.peers.heard_within(GONE).values()
        return not (self.needed or self.coordinator.inputs or any(heartbeat.needed for heartbeat in others))

    @property
    def faulty(self) -> bool:
        """Whether gcc-ray's own code has failed here, so that the process must be replaced."""
        return self._loop_failed or bool(self.coordinator.fault)

    def started(self) -> bool:
        """Whether its workers have all tried to load the model, and it can answer. Raises if none can serve."""
        return self.share.settled and self.coordinator.started() and not self.cause

    def log(self, event: LogEvent) -> None:
        if self.model.job.shadow:
            event = replace(event, message=f"the candidate for {self.model.name}: {event.message}")
        elif self.model.among_others:
            event = replace(event, message=f"{self.model.name}: {event.message}")
        self.process.log(event)

    async def snapshots(self, recent: bool = False) -> list[Snapshot]:
        """A snapshot of every cell that answers. Their `recent` requests take a while to describe."""
        others = await self.peers.ask("snapshot", list(self.peers.heard_within(GONE)), recent)
        return sorted([self._snapshot(recent), *others], key=lambda snapshot: snapshot.cell.id)

    async def close(self, for_good: bool) -> None:
        """Kills its workers, or else leaves them, and its counts, to the cells that stay."""
        for task in self._tasks:
            task.cancel()
        self.peers.channel.close()
        last = self._snapshot()
        staying = [peer for peer, heartbeat in self.peers.heard_within(GONE).items() if not heartbeat.leaving]
        await self.coordinator.leave(for_good)
        if self.needed:
            await self.peers.ask("inherit", staying[:1], last.totals, last.seconds)
        self.peers.close()

    async def see_out_notices(self) -> None:
        """Waits while it has workers on nodes that are being drained, since no other cell takes those over."""
        with suppress(TimeoutError):  # Serve may have heard of the drain first.
            await asyncio.wait_for(self._ask(self.coordinator.manager.survey), SURVEY)
        until = monotonic() + self.settings.timeout_s
        while not (self.process.draining or self.coordinator.fault) and monotonic() < until:
            if not self.coordinator.roster.sees_out_notices(until):
                return
            await asyncio.sleep(TICK)

    async def _reporting_faults(self, loop: Callable[[], Awaitable[None]]) -> None:
        try:
            await loop()
        except Exception as error:
            self._loop_failed = True
            self.log(fault_event(error))

    async def _control_loop(self, delay: float) -> None:
        await asyncio.sleep(delay)
        while not await self._ask(self.peers.survey):
            await asyncio.sleep(SURVEY)
        while not self.peers.all_asked:  # Or it would take the workers of cells that are there.
            await asyncio.sleep(TICK / 4)
        while not (await self._ask(self.coordinator.manager.survey) and await self._ask(self._pin)):
            await asyncio.sleep(SURVEY)
        if self.coordinator.manager.listed and not (self._owner.first or self.peers.heard_within(GONE)):
            self.log(
                LogEvent("error", "coordinator_lost", "a cell was lost, and this one takes over its workers")
            )
        self._tasks.append(asyncio.create_task(self._reporting_faults(self._survey)))
        while True:
            if self.needed:
                self.share.follow()
                self._learn_from_peers()
            self._update_capacity()
            for peer, heartbeat in self.peers.heard_within(GONE).items():
                self.process.rates.hear(peer.name, heartbeat.spent, peer.heard_at)
            if self.rate and not self.version:
                await self._ask(self._pin)
            await self._tick()

    def _learn_from_peers(self) -> None:
        """Tells the coordinator how the other cells' workers have voted, and which inputs they have died with."""
        heartbeats = self.peers.heard_within(GONE).values()
        self.coordinator.roster.add_ballots(
            [ballot for heartbeat in heartbeats for ballot in heartbeat.ballots]
        )
        for heartbeat in heartbeats:
            self.coordinator.add_records(heartbeat.records)

    async def _pin(self) -> None:
        """Learns which version the cells serve, or offers that of its own workers once the vote is clear."""
        own = None
        if self._vote_is_clear():
            own = next(iter(self.coordinator.loader.ready.values()), None)
        if identity := await ask_head(self._store.pin, self.model.generation, own):
            self.coordinator.loader.pin(identity)
            self.version = self.model.version(identity)
            self.earlier_version = identity.earlier_version(Reading.of(self.settings), self.settings.template)
            if self.share.number == 0:
                self.log(LogEvent("info", "model_version", f"the model's version is {self.version}"))
                if (snapshot := self.model.job.snapshot) and snapshot.missing:
                    message = (
                        f"workers read their own nodes' files, since there is no snapshot: {snapshot.missing}"
                    )
                    self.log(LogEvent("warning", "no_snapshot", message))

    def _vote_is_clear(self) -> bool:
        """Whether most workers agree, or no more will come for now. The first to load may be the odd one out."""
        manager = self.coordinator.manager
        agreeing = self.coordinator.serving + manager.others.serving
        return 2 * agreeing > (self.model.room.needed or manager.size) or self._all_started()

    def _all_started(self) -> bool:
        return self._has_started() and all(beat.started for beat in self.peers.heard_within(GONE).values())

    def _has_started(self) -> bool:
        try:
            return self.share.settled and self.coordinator.started()
        except GCCRayError:  # Its workers have tried, and failed.
            return True

    async def _tick(self) -> None:
        """Sleeps for one tick, and measures how late the loop wakes and how busy the CPU is.

        The sleep ends as an answer at its deadline does: by a timer, and then one more pass of the loop.
        """
        due = monotonic() + TICK
        await asyncio.sleep(TICK)
        self.margin.woke(monotonic() - due)
        self.cpu.update()

    async def _survey(self) -> None:
        """Keeps asking the head about nodes and cells.

        It runs apart from the cell's other work, which goes on while the head is away.
        """
        while True:
            await asyncio.sleep(SURVEY)
            answered = await asyncio.gather(
                self._ask(self.peers.survey), self._ask(self.coordinator.manager.survey)
            )
            self.share.surveyed()
            if not (all(answered) and self.needed):  # Without the head, no worker could change hands.
                continue
            self.share.follow()  # Even after a fault in the control loop, so that the cell can leave.
            if all_started := self._all_started():
                self.coordinator.manager.reserve()
            if self.share.leads:
                self.share.rebalance(spreading=all_started)
                await self._ask(self.share.dismiss_strays)
            await self._ask(self._evidence.exchange)

    async def _ask(self, survey: Callable[[], Awaitable[None]]) -> bool:
        """Asks the head one question, and gives whether it has answered."""
        try:
            await survey()
        except Exception as error:
            if monotonic() > self._warned_at + REMINDER:
                self._warned_at = monotonic()
                self.log(LogEvent("warning", "head_silent", f"cannot ask Ray's head: {one_line(error)}"))
            return False
        return True

    def _update_capacity(self) -> None:
        """Recomputes what all cells' workers can do.

        A coordinator that is only quiet still counts, since its requests wait for it or for its successor.
        """
        heartbeats = self.peers.heard_within(GONE).values()
        # By the rate until now, since the first word that a cell is leaving may come after it has let its workers go.
        if self.rate and (self.share.departing or any(heartbeat.leaving for heartbeat in heartbeats)):
            self._changing_hands_until = monotonic() + CHANGING_HANDS
        had_workers, self._own_rate = bool(self._own_rate), self.coordinator.rate
        if self._own_rate and not had_workers:  # The others may be refusing requests for lack of any.
            self.peers.notify(self.peers.all)
        self.rate = self._own_rate + sum(heartbeat.rate for heartbeat in heartbeats)
        if not self._own_rate and any(each.rate for each in self.peers.heard_within(QUIET).values()):
            self.coordinator.give_back()
        if not self.rate:  # The limit stays, since the next workers will be as quick as the last.
            return
        # Half of the timeout leaves room for a worker to be lost while the queue drains.
        capacity = min(self.settings.max_queue, self.rate * self.settings.timeout_s / 2)
        elsewhere = sum(heartbeat.admitted for heartbeat in heartbeats)
        self.coordinator.admission.limit = max(capacity - elsewhere, capacity / (len(heartbeats) + 1))

    def _lost(self, heartbeat: Heartbeat) -> None:
        if self.share.leads and self.needed and not self.process.draining:
            message = f"cell {heartbeat.number} was lost, and is being replaced"
            self.log(LogEvent("error", "coordinator_lost", message))

    def _heartbeat(self) -> Heartbeat:
        coordinator, share = self.coordinator, self.share
        return Heartbeat(
            born=share.born,
            number=share.number,
            node=share.node,
            url=self.process.url,
            started=self._has_started(),
            leaving=share.departing,
            needed=self.needed,
            cause=coordinator.loader.cause,
            rate=self._own_rate,
            busy=self.cpu.busy,
            in_use=coordinator.in_use,
            inputs=Holdings(coordinator.holdings),
            spent=dict(self.process.rates.spent),
            admitted=coordinator.admitted,
            usage=dict(coordinator.meter.totals) if coordinator.meter else {},
            serving=coordinator.serving,
            node_of=coordinator.manager.node_of,
            draining=coordinator.manager.draining,
            ballots=coordinator.roster.ballots(),
            records=coordinator.records(),
            division=share.division if share.division.leader == self.process.name else None,
        )

    def _snapshot(self, recent: bool = False) -> Snapshot:
        stats, number = self.stats, self.share.number
        status, workers = self.coordinator.status(number), self.coordinator.roster.statuses()
        stats.add_to(status.counters)
        ids = sorted(worker.id for worker in workers)
        return Snapshot(
            cell=CellStatus(
                id=number, pid=os.getpid(), node=self.share.node, url=self.process.url, workers=ids
            ),
            coordinates=bool(self.coordinator.roster.share or workers),
            status=status,
            workers=workers,
            workers_lost=self.share.losses.count,
            inherited=stats.inherited,
            latencies=dict(stats.latencies),
            timed=stats.timed,
            callers=dict(stats.callers),
            outcomes=dict(stats.outcomes),
            work=self.coordinator.work,
            top_labels=dict(stats.top_labels),
            comparison=stats.comparison,
            recent=stats.recent() if recent else [],
            seconds=stats.minute.seconds(monotonic()),
            last_served=stats.last_served,
        )
