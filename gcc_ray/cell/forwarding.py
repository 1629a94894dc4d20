"""Carries a request to another cell's coordinator, and its outcomes back.

A message's handler cannot wait, for the reasons in `control/membership/rpc.py`. So the other cell only confirms the
request, and later sends the result as a message of its own. A ticket joins the two.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from itertools import count
from time import monotonic

from gcc_ray.cell.margin import Margin
from gcc_ray.cluster.calls import CallRecord
from gcc_ray.cluster.coordinator import Coordinator
from gcc_ray.cluster.options import RequestOptions
from gcc_ray.codes.base import Array
from gcc_ray.control.membership.peers import Peer, Peers
from gcc_ray.errors import GCCRayError
from gcc_ray.scheduling import Outcome

Run = Callable[[Sequence[Array], RequestOptions, list[CallRecord]], Awaitable[list[Outcome]]]
Result = list[Outcome] | GCCRayError


class Forwarder:
    """Both ends of forwarding. It answers the other cells' requests with `run`."""

    def __init__(self, coordinator: Coordinator, peers: Peers, margin: Margin, run: Run) -> None:
        self._coordinator, self._peers, self._margin, self._run = coordinator, peers, margin, run
        self._tickets = count()
        self._taken: dict[tuple[str, int], asyncio.Task[None]] = {}  # By the sender's name and its ticket.
        peers.channel.expect(run=self._take, cancel=self._cancel, result=self._collect)

    async def forward(
        self, peer: Peer, inputs: Sequence[Array], options: RequestOptions, calls: list[CallRecord]
    ) -> list[Outcome]:
        """Gives the inputs' outcomes, or none if the peer declines them or falls silent. Raises the peer's errors."""
        began, ticket = monotonic(), next(self._tickets)
        if options.deadline:
            options = replace(options, deadline=self._margin.elsewhere(options.deadline))
        # Clocks differ between nodes, so the arrival travels as seconds from now.
        options = replace(options, arrival=options.arrival - began)
        answer = peer.pending[ticket] = asyncio.get_running_loop().create_future()
        peer.our_inputs.add(options.caller, len(inputs))
        send, name = self._peers.channel.send, self._peers.name
        taken = asyncio.ensure_future(send(peer.actor, "run", name, ticket, inputs, options))
        result: Result | None = None
        try:
            await asyncio.wait([answer, taken], return_when=asyncio.FIRST_COMPLETED)
            if not (answer.done() or taken.exception()) and taken.result():
                self._margin.forwarded(monotonic() - began)
                await answer
            if answer.done() and answer.result():  # It is None if the peer has gone silent.
                result, their_calls = answer.result()
                calls += their_calls
        finally:
            taken.cancel()
            del peer.pending[ticket]
            peer.our_inputs.add(options.caller, -len(inputs))
            if result is None:
                send(peer.actor, "cancel", name, ticket)
        if isinstance(result, GCCRayError):
            raise result
        return result or []

    def _collect(self, name: str, ticket: int, result: Result, calls: list[CallRecord]) -> None:
        answer = self._peers.all[name].pending.get(ticket) if name in self._peers.all else None
        if answer and not answer.done():
            answer.set_result((result, calls))

    def _take(self, name: str, ticket: int, inputs: Sequence[Array], options: RequestOptions) -> bool:
        """Begins to answer another cell's request, and gives whether it has."""
        if not (name in self._peers.all and self._coordinator.open):
            return False
        options = replace(options, arrival=options.arrival + monotonic())
        task = asyncio.create_task(self._answer(self._peers.all[name], ticket, inputs, options))
        self._taken[name, ticket] = task
        task.add_done_callback(lambda _: self._taken.pop((name, ticket)))
        return True

    async def _answer(
        self, peer: Peer, ticket: int, inputs: Sequence[Array], options: RequestOptions
    ) -> None:
        result: Result
        calls: list[CallRecord] = []
        try:
            self._coordinator.screen(len(inputs), options)
            result = await self._run(inputs, options, calls)
        except GCCRayError as error:
            result = error
        self._peers.channel.send(peer.actor, "result", self._peers.name, ticket, result, calls)

    def _cancel(self, name: str, ticket: int) -> None:
        if task := self._taken.get((name, ticket)):
            task.cancel()
