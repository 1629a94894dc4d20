"""Chooses the coordinator for a request: this cell's, unless it has no workers or another is far less busy."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from math import inf
from time import monotonic

from gcc_ray.cell.deadlines import timeout_of
from gcc_ray.cell.margin import Margin
from gcc_ray.cluster.calls import CallRecord
from gcc_ray.cluster.coordinator import Coordinator
from gcc_ray.cluster.options import RequestOptions
from gcc_ray.codes.base import Array
from gcc_ray.control.membership.peers import QUIET, TICK, Peer, Peers
from gcc_ray.errors import GCCRayError
from gcc_ray.ray_runtime.cpu import CpuGauge
from gcc_ray.scheduling import Outcome

# Handing pixels over takes CPU in two cells, and news of the other's queue is never fresh.
MIN_SPEEDUP = 1.5
# So the wait must also shrink by these seconds. A fast pool's queue comes and goes between two heartbeats.
LEAST_GAIN = 0.05

Result = list[Outcome] | GCCRayError | None


class Router:
    """Sends each request to this cell's coordinator or to a peer's.

    `rate` gives the capacity of this cell's own workers.
    """

    def __init__(
        self,
        name: str,
        coordinator: Coordinator,
        peers: Peers,
        margin: Margin,
        cpu: CpuGauge,
        rate: Callable[[], float],
    ) -> None:
        self._name, self._coordinator, self._peers, self._rate = name, coordinator, peers, rate
        self._margin, self._cpu, self._tickets = margin, cpu, count()
        self._taken: dict[tuple[str, int], asyncio.Task[None]] = {}
        peers.channel.expect(
            run=self._take, cancel=self._cancel, result=self._collect, records=coordinator.add_records
        )

    def would_hand_over(self, inputs: int) -> bool:
        """Whether a request that came now would go to another cell's coordinator."""
        return not self._rate() or bool(self._better(inputs))

    async def run(
        self, inputs: Sequence[Array], options: RequestOptions, calls: list[CallRecord]
    ) -> list[Outcome]:
        """Gives the inputs' outcomes, and adds their calls to `calls`.

        A request whose coordinator goes silent, or loses its workers, is given to another.
        """
        ours = self._coordinator.open and not self._better(len(inputs))
        if ours and (outcomes := await self._run_here(inputs, options, calls)):
            return outcomes
        async with timeout_of(options):
            while True:
                result: Result = None
                if peer := self._better(len(inputs)):
                    result = await self._hand_over(peer, inputs, options, calls)
                elif self._coordinator.open or self._coordinator.fault:
                    result = await self._run_here(inputs, options, calls)
                if isinstance(result, GCCRayError):
                    raise result
                if result:
                    return result
                await asyncio.sleep(TICK / 4)

    async def _run_here(
        self, inputs: Sequence[Array], options: RequestOptions, calls: list[CallRecord]
    ) -> list[Outcome]:
        """Runs a request on this cell's coordinator.

        An input that gets no answer may go to another cell next, so all cells first hear of the workers that it has
        killed.
        """
        outcomes = await self._coordinator.run(inputs, options, calls)
        unanswered = not outcomes or any(isinstance(outcome, GCCRayError) for outcome in outcomes)
        if unanswered and (records := self._coordinator.records()):
            await self._peers.ask("records", list(self._peers.heard_within(QUIET)), records, seconds=TICK)
        return outcomes

    def _better(self, inputs: int) -> Peer | None:
        """The peer in which so many inputs would wait far less for a worker, if there is one.

        A cell that is leaving is the last resort, unless it is seeing out a notice. Between cells that are short of
        CPU, handing over would only add to that.
        """
        if not self._peers.all:
            return None
        own, rate = self._coordinator, self._rate()
        to_beat = (own.inputs + inputs - own.serving) / rate if rate else inf
        to_beat = min(to_beat / MIN_SPEEDUP, to_beat - LEAST_GAIN)
        if rate and (to_beat <= 0 or self._cpu.busy):
            return None
        waits = {
            peer: (
                heartbeat.leaving and not heartbeat.draining,
                max(peer.others + peer.ours + inputs - heartbeat.serving, 0) / heartbeat.rate,
            )
            for peer, heartbeat in self._peers.heard_within(QUIET).items()
            if heartbeat.rate and not (rate and heartbeat.busy)
        }
        best = min(waits, key=waits.__getitem__, default=None)
        return None if best and rate and waits[best] >= (False, to_beat) else best

    async def _hand_over(
        self, peer: Peer, inputs: Sequence[Array], options: RequestOptions, calls: list[CallRecord]
    ) -> Result:
        ticket = next(self._tickets)
        answer = peer.pending[ticket] = asyncio.get_running_loop().create_future()
        peer.ours += len(inputs)
        began, deadline = monotonic(), options.deadline and self._margin.elsewhere(options.deadline)
        # Clocks differ between nodes, so the arrival travels as seconds from now.
        options = replace(options, arrival=options.arrival - began, deadline=deadline)
        taken = asyncio.ensure_future(
            self._peers.channel.send(peer.actor, "run", self._name, ticket, inputs, options)
        )
        result: Result = None
        try:
            await asyncio.wait([answer, taken], return_when=asyncio.FIRST_COMPLETED)
            if not (answer.done() or taken.exception()) and taken.result():
                self._margin.handed_over(monotonic() - began)
                await answer
            if answer.done() and answer.result():  # It is None if the peer has gone silent.
                result, theirs = answer.result()
                calls += theirs
        finally:
            taken.cancel()
            del peer.pending[ticket]
            peer.ours -= len(inputs)
            if result is None:
                self._peers.channel.send(peer.actor, "cancel", self._name, ticket)
        return result

    def _collect(self, name: str, ticket: int, result: Result, calls: list[CallRecord]) -> None:
        answer = self._peers.all[name].pending.get(ticket) if name in self._peers.all else None
        if answer and not answer.done():
            answer.set_result((result, calls))

    def _take(self, name: str, ticket: int, inputs: Sequence[Array], options: RequestOptions) -> bool:
        async def serve(peer: Peer, options: RequestOptions) -> None:
            result: Result
            calls: list[CallRecord] = []
            try:
                self._coordinator.screen(len(inputs), options)
                result = await self._run_here(inputs, options, calls)
            except GCCRayError as refusal:
                result = refusal
            self._peers.channel.send(peer.actor, "result", self._name, ticket, result, calls)

        if not (name in self._peers.all and self._coordinator.open):
            return False
        options = replace(options, arrival=options.arrival + monotonic())
        task = self._taken[name, ticket] = asyncio.create_task(serve(self._peers.all[name], options))
        task.add_done_callback(lambda _: self._taken.pop((name, ticket)))
        return True

    def _cancel(self, name: str, ticket: int) -> None:
        if task := self._taken.get((name, ticket)):
            task.cancel()
