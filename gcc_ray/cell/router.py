"""Chooses the coordinator for a request: this cell's, unless it has no workers or another is far less busy."""

import asyncio
from collections.abc import Callable, Sequence

from gcc_ray.cell.forwarding import Forwarder
from gcc_ray.cell.margin import Margin
from gcc_ray.cell.timeout import timeout_of
from gcc_ray.cluster.calls import CallRecord
from gcc_ray.cluster.coordinator import Coordinator
from gcc_ray.cluster.options import RequestOptions
from gcc_ray.codes.base import Array
from gcc_ray.control.membership.peers import QUIET, TICK, Heartbeat, Peer, Peers
from gcc_ray.errors import GCCRayError, SupersededError
from gcc_ray.ray_runtime.cpu import CpuGauge
from gcc_ray.scheduling import Caller, Outcome

# Forwarding takes CPU in two cells, and news of the other's queue is never fresh.
MIN_SPEEDUP = 1.5
# So the wait must also shrink by these seconds. A fast pool's queue comes and goes between two heartbeats.
LEAST_GAIN = 0.05


class Router:
    """Sends each request to this cell's coordinator or to a peer's. `rate` gives the capacity of its own workers."""

    def __init__(
        self, coordinator: Coordinator, peers: Peers, margin: Margin, cpu: CpuGauge, rate: Callable[[], float]
    ) -> None:
        self._coordinator, self._peers, self._cpu, self._rate = coordinator, peers, cpu, rate
        self._forwarder = Forwarder(coordinator, peers, margin, self._run_here)
        self._superseded = False
        peers.channel.expect(records=coordinator.add_records)

    def supersede(self) -> None:
        """Gives up its requests, since its model has been replaced and has no worker left."""
        self._superseded = True
        self._coordinator.give_back()

    def would_hand_over(self, caller: Caller, inputs: int) -> bool:
        """Whether a request that came now would go to another cell's coordinator."""
        return not self._rate() or bool(self._better_peer(caller, inputs))

    async def run(
        self, inputs: Sequence[Array], options: RequestOptions, calls: list[CallRecord]
    ) -> list[Outcome]:
        """Gives the inputs' outcomes, and adds their calls to `calls`.

        A request whose coordinator goes silent, or loses its workers, is given to another.
        """
        ours = self._coordinator.open and not self._better_peer(options.caller, len(inputs))
        if ours and (outcomes := await self._run_here(inputs, options, calls)):
            return outcomes
        async with timeout_of(options):
            while True:
                if self._superseded:
                    raise SupersededError("the model has been replaced; send the request again")
                outcomes = []
                if peer := self._better_peer(options.caller, len(inputs)):
                    outcomes = await self._forwarder.forward(peer, inputs, options, calls)
                elif self._coordinator.open or self._coordinator.fault:
                    outcomes = await self._run_here(inputs, options, calls)
                if outcomes:
                    return outcomes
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

    def _better_peer(self, caller: Caller, inputs: int) -> Peer | None:
        """The peer in which a caller's inputs would wait far less for a worker, if there is one.

        Each caller thus spreads over the cells, whichever it is connected to, and its weight holds in all of them.
        """
        if not self._peers.all:
            return None
        if not (rate := self._rate()):  # Any peer that has workers will do.
            serving = {peer: beat for peer, beat in self._peers.heard_within(QUIET).items() if beat.rate}
            staying = {peer: beat for peer, beat in serving.items() if not _is_last_resort(beat)}
            waits = _waits(staying or serving, caller, inputs)
            return min(waits, key=waits.__getitem__, default=None)
        own_wait = (self._coordinator.holdings.through(caller, inputs) - self._coordinator.serving) / rate
        to_beat = min(own_wait / MIN_SPEEDUP, own_wait - LEAST_GAIN)
        # Between cells that are short of CPU, forwarding would only add to that.
        if to_beat <= 0 or self._cpu.busy:
            return None
        able = {
            peer: beat
            for peer, beat in self._peers.heard_within(QUIET).items()
            if beat.rate and not beat.busy and not _is_last_resort(beat)
        }
        waits = {peer: wait for peer, wait in _waits(able, caller, inputs).items() if wait < to_beat}
        return min(waits, key=waits.__getitem__, default=None)


def _is_last_resort(heartbeat: Heartbeat) -> bool:
    """Whether a cell is leaving, and is not just seeing out its workers' notice."""
    return heartbeat.leaving and not heartbeat.draining


def _waits(peers: dict[Peer, Heartbeat], caller: Caller, inputs: int) -> dict[Peer, float]:
    """The seconds for which so many more inputs would wait for a worker in each peer."""
    return {
        peer: max(peer.inputs().through(caller, inputs) - heartbeat.serving, 0) / heartbeat.rate
        for peer, heartbeat in peers.items()
    }
