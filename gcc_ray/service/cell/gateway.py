"""From a request's files to their outcomes, whatever the protocol: admit, decode, hand to a coordinator."""

from collections.abc import Sequence
from dataclasses import dataclass
from time import monotonic

from gcc_ray.cluster.coordinator import RequestOptions
from gcc_ray.errors import GCCRayError, OverloadedError, RequestError, UnavailableError
from gcc_ray.images.decoder import Source
from gcc_ray.models.card import ModelCard
from gcc_ray.ray_runtime.memory import Trimmer
from gcc_ray.scheduling import Answer, Outcome
from gcc_ray.service.cell.backlog import Ticket
from gcc_ray.service.cell.cell import Cell
from gcc_ray.service.cell.deadlines import Urgency
from gcc_ray.service.cell.decoding import Decoders
from gcc_ray.service.cell.processes import ProcessPool
from gcc_ray.service.cell.texts import TextCache, encoded

# Seconds after a coordinator's refusal in which even a file that is quick to decode is screened first.
EARLY_ADMISSION = 1.0
# So many bytes of a file tell it from nearly all others.
SAMPLE = 256


@dataclass(slots=True)
class Arrival:
    """When a request `began` to arrive, and when it was `whole`. If it is `proxied`, Serve's proxy had it first."""

    began: float
    whole: float
    proxied: bool = False


@dataclass(slots=True)
class Result:
    outcomes: list[Outcome]
    late: bool
    texts: Sequence[Answer] = ()


class Gateway:
    def __init__(self, cell: Cell) -> None:
        self.cell, self.settings = cell, cell.settings
        self.processes = ProcessPool(cell.settings.timeout_s)
        self._decoders = Decoders(cell.settings, cell.backlog, self.processes)
        self._texts, self._trimmer = TextCache(cell), Trimmer()
        self._early_admission_until = 0.0

    def card(self) -> ModelCard:
        """Raises if a request would get no answer."""
        if cause := self.cell.cause:
            raise UnavailableError(f"{self.settings.name}: {cause}" if self.settings.name else cause)
        assert self.cell.card
        return self.cell.card

    def admit(self) -> ModelCard:
        """Raises if a request would be turned away, before any work is spent on it."""
        card = self.card()
        self.cell.admission.check()
        return card

    async def answer(
        self,
        sources: Sequence[Source],
        urgency: Urgency,
        arrival: Arrival,
        task: str = "",
        texts: Sequence[str] = (),
    ) -> Result:
        """The `texts` are encoded meanwhile. A deadline of 0 only means "soon", and is neither met nor missed."""
        if not (sources or texts):
            raise RequestError("the request holds no image")
        cell, count = self.cell, len(sources)
        deadline_ms = self.settings.deadline_ms if urgency.deadline_ms is None else urgency.deadline_ms
        deadline = None if deadline_ms is None else deadline_ms / 1000
        inner = deadline and cell.margin.within(deadline, count, arrival.proxied)
        options = RequestOptions(arrival.began, inner, self.settings.timeout_s, urgency.exact, task)
        ticket = Ticket(arrival.whole, arrival.began + inner - arrival.whole if inner else None)
        encodings = self._texts.look_up(texts) if texts else ()
        try:
            with cell.admission.admit(count):
                outcomes = (
                    await (self._outcomes if count == 1 else self._merged)(sources, options, ticket)
                    if count
                    else []
                )
            vectors = await encoded(encodings, options.arrival + options.timeout) if texts else ()
        except GCCRayError as error:
            cell.stats.served(arrival.began, deadline, [error] * count, late=True)
            raise
        finally:
            self._trimmer.postpone()
        late = bool(deadline and monotonic() + cell.margin.writing(count) > arrival.began + deadline)
        cell.stats.served(arrival.began, deadline, outcomes, late)
        return Result(outcomes, late, vectors)

    async def _merged(
        self, sources: Sequence[Source], options: RequestOptions, ticket: Ticket
    ) -> list[Outcome]:
        """A file that is there several times is decoded and read once."""
        firsts = first_copies(sources)
        distinct = [at for at, first in enumerate(firsts) if at == first]
        found = await self._outcomes([sources[at] for at in distinct], options, ticket)
        outcomes = dict(zip(distinct, found, strict=True))
        self.cell.stats.repeated([outcomes[first] for at, first in enumerate(firsts) if at != first])
        return [outcomes[first] for first in firsts]

    async def _outcomes(
        self, sources: Sequence[Source], options: RequestOptions, ticket: Ticket
    ) -> list[Outcome]:
        cell = self.cell
        assert cell.card
        opened = self._decoders.open(sources, cell.card.preprocessing)
        if not opened.quick or ticket.since < self._early_admission_until:
            cell.router.screen(len(sources), options)
        try:
            decoded = await self._decoders.decode(opened, ticket, options)
        except OverloadedError:
            cell.stats.refused += 1
            raise
        finally:
            cell.coordinator.busy = cell.backlog.busy
        if not (inputs := [item for item in decoded if not isinstance(item, GCCRayError)]):
            return [item for item in decoded if isinstance(item, GCCRayError)]
        try:
            outcomes = iter(await cell.router.run(inputs, options))
        except OverloadedError:
            self._early_admission_until = monotonic() + EARLY_ADMISSION
            raise
        cell.backlog.answered(ticket)
        return [item if isinstance(item, GCCRayError) else next(outcomes) for item in decoded]


def first_copies(sources: Sequence[Source]) -> list[int]:
    """For each, where the same file first comes. Hashing whole files would hold up the event loop."""
    seen: dict[tuple[int, bytes], int] = {}
    firsts = list(range(len(sources)))
    for at, source in enumerate(sources):
        if isinstance(source, bytes):
            first = seen.setdefault((len(source), source[:: len(source) // SAMPLE + 1]), at)
            firsts[at] = first if sources[first] == source else at
    return firsts
