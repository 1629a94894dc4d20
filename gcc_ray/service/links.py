"""A replica's connections to the coordinators, any of which may die and come back."""

import asyncio
from dataclasses import dataclass
from math import inf
from time import monotonic
from typing import Any

import ray
from ray import serve
from ray.exceptions import RayError, RayTaskError, TaskCancelledError

from gcc_ray.cluster.reporting import Pulse, Tally
from gcc_ray.config import Settings
from gcc_ray.errors import OverloadedError, UnavailableError
from gcc_ray.logs import Event
from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import Outcome

HEARTBEAT = 0.5
# For a question that takes a coordinator no work.
PATIENCE = 3.0
GONE = Pulse(0, "the coordinator is not answering; it will be replaced")


def coordinator_name(index: int) -> str:
    return f"coordinator-{index}"


@dataclass
class _Link:
    name: str
    actor: Any = None
    pulse: Pulse = GONE
    inputs: int = 0

    async def call(self, method: str, *args: Any) -> Any:
        try:
            self.actor = self.actor or await asyncio.to_thread(serve.get_deployment_actor, self.name)
            ref = getattr(self.actor, method).remote(*args)
            try:
                return await ref
            except asyncio.CancelledError:
                ray.cancel(ref, recursive=False)  # The caller has gone, so the coordinator drops the work.
                raise
        except TaskCancelledError:  # Serve has passed the caller's leaving on by itself.
            raise asyncio.CancelledError from None
        except RayTaskError as error:
            raise error.cause from None
        except (RayError, ValueError):  # The actor has died, or its successor has no name yet.
            self.actor, self.pulse = None, GONE
            raise UnavailableError(GONE.cause) from None


class Links:
    def __init__(self, settings: Settings) -> None:
        self.card: ModelCard | None = None
        self.tally = Tally()
        self._links = [_Link(coordinator_name(index)) for index in range(settings.coordinators)]
        self._events: list[Event] = []
        self._logged_at: dict[str, float] = {}

    @property
    def rate(self) -> float:
        return sum(link.pulse.rate for link in self._links) if self.card else 0

    @property
    def cause(self) -> str | None:
        return None if self.rate else self._links[0].pulse.cause or "the model is loading"

    def log(self, event: Event) -> None:
        """At most one of a kind a second, since trouble comes in floods."""
        if monotonic() - self._logged_at.get(event.event, -inf) >= 1:
            self._logged_at[event.event] = monotonic()
            self._events = [*self._events[-99:], event]

    async def run(self, inputs: list[Any], *args: Any) -> list[Outcome]:
        """On the coordinator with the least to do for its size, and on another if that one dies."""
        while ready := [link for link in self._links if link.pulse.rate]:
            link = min(ready, key=lambda link: link.inputs / link.pulse.rate)
            self._links.append(self._links.pop(self._links.index(link)))  # Ties take turns.
            link.inputs += len(inputs)
            try:
                outcomes: list[Outcome] = await link.call("run", inputs, *args)
                return outcomes
            except OverloadedError:
                raise
            except UnavailableError:
                self.log(Event("error", "coordinator_lost", f"{link.name} died, and is being replaced"))
            finally:
                link.inputs -= len(inputs)
        raise UnavailableError(self.cause)

    async def ask(self, method: str, strict: bool = False) -> list[Any]:
        """The answers of the coordinators that give one, or if `strict`, of all."""
        calls = (asyncio.wait_for(link.call(method), None if strict else PATIENCE) for link in self._links)
        answers = await asyncio.gather(*calls, return_exceptions=not strict)
        return [answer for answer in answers if not isinstance(answer, BaseException)]

    async def beat(self) -> None:
        """Learns who is ready, and hands this replica's figures and events to one of them."""
        await asyncio.gather(*map(self._beat, sorted(self._links, key=lambda link: link.name)))

    async def keep_beating(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT)
            await self.beat()

    async def _beat(self, link: _Link) -> None:
        news: tuple[Tally, list[Event]] = Tally(), []
        if link.pulse is not GONE:
            news, self.tally, self._events = (self.tally, self._events), Tally(), []
        try:
            async with asyncio.timeout(PATIENCE):
                pulse = await link.call("pulse", *news)
                if pulse.rate and not self.card:
                    self.card = await link.call("card")
                link.pulse = pulse
        except (TimeoutError, UnavailableError):
            link.pulse = GONE
