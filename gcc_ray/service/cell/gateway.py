"""From a request's files to their outcomes, whatever the protocol: admit, decode, hand to a coordinator."""

import asyncio
from collections.abc import Sequence
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from gcc_ray.cluster.coordinator import Terms
from gcc_ray.cluster.memory import Trimmer
from gcc_ray.errors import GCCRayError, RequestError, TimedOutError, UnavailableError
from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import Outcome
from gcc_ray.scheduling.timing import way_back
from gcc_ray.service.cell.cell import Cell
from gcc_ray.service.cell.decoding import Decoders, Source


class Urgency(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    deadline_ms: Annotated[
        float | None,
        Field(
            ge=0, description="From arrival until recovered answers are given. 0: as soon as there are any."
        ),
    ] = None
    exact: Annotated[bool, Field(description="Never approximate.")] = False


class Gateway:
    def __init__(self, cell: Cell) -> None:
        self.cell, self.settings = cell, cell.settings
        self._decoders = Decoders(cell.settings)
        self._trimmer = Trimmer()

    def card(self) -> ModelCard:
        """Raises if a request would get no answer."""
        if cause := self.cell.cause:
            raise UnavailableError(cause)
        assert self.cell.card
        return self.cell.card

    def welcome(self) -> ModelCard:
        """Raises if a request would be turned away, before any work is spent on it."""
        card = self.card()
        self.cell.admission.check()
        return card

    async def classify(self, sources: Sequence[Source], urgency: Urgency, arrival: float) -> list[Outcome]:
        if not sources:
            raise RequestError("the request holds no image")
        deadline_ms = self.settings.deadline_ms if urgency.deadline_ms is None else urgency.deadline_ms
        deadline = None if deadline_ms is None else deadline_ms / 1000
        inner = None if deadline is None else deadline - way_back(deadline)
        try:
            outcomes = await self._outcomes(
                sources, Terms(arrival, inner, self.settings.timeout_s, urgency.exact)
            )
        except GCCRayError as error:
            self.cell.tally.served(arrival, deadline, [error] * len(sources), refused=True)
            raise
        self.cell.tally.served(arrival, deadline, outcomes, refused=False)
        return outcomes

    async def _outcomes(self, sources: Sequence[Source], terms: Terms) -> list[Outcome]:
        router, card = self.cell.router, self.cell.card
        assert card
        with self.cell.admission.admit(len(sources)):
            router.screen(len(sources), terms)
            try:
                # The coordinator keeps the timeout. This one is for when it cannot.
                async with asyncio.timeout(terms.timeout + 2):
                    decoded = await self._decoders.decode(sources, card.preprocessing)
                    ready = [item for item in decoded if not isinstance(item, GCCRayError)]
                    inputs, keys = [pixels for pixels, _ in ready], [key for _, key in ready]
                    outcomes = iter(await router.run(inputs, keys, terms) if ready else ())
            except TimeoutError:
                raise TimedOutError(f"no answer within the timeout of {terms.timeout:g} s") from None
            finally:
                self._trimmer.postpone()
        return [item if isinstance(item, GCCRayError) else next(outcomes) for item in decoded]
