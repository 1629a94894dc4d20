"""Takes a request's files to their outcomes, whatever the protocol: it admits, decodes, and hands to a coordinator."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from math import inf
from time import monotonic

from gcc_ray.cell.cell import Cell
from gcc_ray.cell.deadlines import Urgency
from gcc_ray.cell.decoding import Decoders, Files
from gcc_ray.cell.processes import ProcessPool
from gcc_ray.cell.shadow import Shadow
from gcc_ray.cell.texts import RequestedText, TextCache, encoded
from gcc_ray.cell.timeline import Timeline
from gcc_ray.cluster.options import RequestOptions
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.errors import GCCRayError, OverloadedError, ParameterError, RequestError, UnavailableError
from gcc_ray.images.decoder import Source
from gcc_ray.models.card import ModelCard
from gcc_ray.outputs.named import Question
from gcc_ray.ray_runtime.memory import Trimmer
from gcc_ray.scheduling import DECODED, Answer, Judge, Outcome
from gcc_ray.wire import Problem

# So many bytes of a file tell it from nearly all others.
SAMPLE = 256


@dataclass(slots=True)
class Result:
    outcomes: list[Outcome]
    late: bool
    texts: Sequence[Answer] = ()


class Gateway:
    """The way into one model of a cell, for every protocol.

    - `candidate`: the gateway of the model's candidate, if it has one.
    - `shadow`: passes images on to that.
    """

    def __init__(self, cell: Cell) -> None:
        self.cell, self.settings = cell, cell.settings
        self.processes = ProcessPool(cell.settings.timeout_s)
        self._decoders = Decoders(cell.settings, self.processes)
        cell.coordinator.is_contended = self._decoders.are_full
        self._texts, self._trimmer = TextCache(cell), Trimmer()
        self.candidate: Gateway | None = None
        self.shadow: Shadow | None = None

    def compare_with(self, candidate: "Gateway | None") -> None:
        if candidate is self.candidate:
            return
        if self.shadow:
            self.shadow.close()
        self.candidate, self.shadow, cell = candidate, None, self.cell
        if candidate:
            self.shadow = Shadow(
                candidate.cell.stats.comparison,
                cell.process.in_use,
                lambda: cell.process.in_use() and (cell.cpu.busy or self._decoders.are_full()),
            )

    def update(self, model: ServedModel) -> None:
        """Takes the settings of a model of the same generation."""
        self.cell.update(model)
        self.settings = self._decoders.settings = model.settings
        self.processes.timeout_s = model.settings.timeout_s

    async def close(self) -> None:
        """Ends a model that no request needs any more. Whoever changed the models stops its workers."""
        self.compare_with(None)
        await self.cell.close(for_good=False)
        self._decoders.close()
        await asyncio.to_thread(self.processes.close)

    def card(self) -> ModelCard:
        """The card of the loaded model. Raises if a request would get no answer."""
        if cause := self.cell.cause:
            raise UnavailableError(f"{self.settings.name}: {cause}" if self.settings.name else cause)
        assert self.cell.card
        return self.cell.card

    async def answer(
        self,
        sources: Sequence[Source],
        urgency: Urgency,
        timeline: Timeline,
        task: str = "",
        texts: Sequence[str] = (),
        judge_by: Callable[[Sequence[Answer]], Judge] | None = None,
        truncate: bool = False,
        question: Question | None = None,
    ) -> Result:
        """Answers a request. A deadline of 0 only means "soon", and is neither met nor missed.

        The `texts` are encoded meanwhile, or first if an agreement needs a judge that is made from them. One that
        is longer than the model's context is refused, unless the caller says to `truncate` it.
        A model with named outputs is asked the `question` of each image.
        """
        if not (sources or texts):
            raise RequestError("the request holds no image")
        if timeline.rate:
            self.cell.process.rates.check(timeline.caller.name, timeline.rate, len(sources), monotonic())
        options, count = self._options(urgency, timeline, len(sources), task), len(sources)
        encodings = self._texts.look_up(texts, truncate, timeline.caller) if texts else ()
        if options.exact or not (options.agreement or self.settings.min_agreement):
            judge_by = None
        try:
            outcomes = (
                await self._answer_files(sources, options, timeline, encodings, judge_by, question)
                if sources
                else []
            )
            vectors = await _encoded(encodings, options, timeline) if texts else ()
        except GCCRayError as error:
            if self.shadow and isinstance(error, OverloadedError):
                self.shadow.hold_off()
            timeline.results = [Problem.of(error)] * count
            timeline.late = bool(timeline.deadline) and not isinstance(error, ParameterError)
            raise
        finally:
            self._trimmer.postpone()
        if timeline.deadline:
            timeline.late = monotonic() + self.cell.margin.writing(count) > timeline.began + timeline.deadline
        if self.shadow and timeline.late:
            self.shadow.hold_off()
        timeline.answered(outcomes)
        return Result(outcomes, timeline.late, vectors)

    def _options(self, urgency: Urgency, timeline: Timeline, count: int, task: str) -> RequestOptions:
        """What the coordinator is told of a request. Its deadline leaves time for the answer's way back."""
        deadline_ms = urgency.deadline_ms
        # The service's own deadline would shrink reads beyond what a stated agreement allows.
        if deadline_ms is None and not urgency.agreement:
            deadline_ms = self.settings.deadline_ms
        deadline = None if deadline_ms is None else deadline_ms / 1000
        timeline.received, timeline.deadline = monotonic() - timeline.began, deadline
        timeline.bulk = urgency.exact and urgency.deadline_ms is None
        if deadline:
            deadline = self.cell.margin.within(deadline, count, timeline.proxied)
        agreement = 0 if urgency.exact else urgency.agreement or 0
        return RequestOptions(
            timeline.began,
            deadline,
            self.settings.timeout_s,
            urgency.exact,
            task,
            None,
            agreement,
            timeline.caller,
        )

    async def _answer_files(
        self,
        sources: Sequence[Source],
        options: RequestOptions,
        timeline: Timeline,
        encodings: Sequence[RequestedText],
        judge_by: Callable[[Sequence[Answer]], Judge] | None,
        question: Question | None,
    ) -> list[Outcome]:
        """Admits, decodes and answers the files. One that is there several times is decoded and read once."""
        firsts = first_copies(sources)
        distinct = [source for at, source in enumerate(sources) if firsts[at] == at]
        files = self._decoders.survey(distinct, options.arrival + (options.deadline or inf), options.caller)
        with self._admitting(files, options) as in_time:
            if timeline.rate:
                self.cell.process.rates.spend(timeline.caller.name, timeline.rate, len(sources), monotonic())
            if not in_time:
                files.ticket.due = inf  # It will be late in any case, and must make no other so.
            if judge_by:
                options = replace(options, judge=judge_by(await _encoded(encodings, options, timeline)))
            try:
                outcomes = await self._outcomes(files, options, timeline, question)
            finally:
                if files.held:
                    self._decoders.release(files)
        return outcomes if len(distinct) == len(sources) else self._with_repeats(outcomes, firsts)

    def _admitting(self, files: Files, options: RequestOptions) -> AbstractContextManager[bool]:
        cell, count = self.cell, len(files.sources)
        if not options.deadline:
            return cell.coordinator.admitting(count, options, DECODED, elsewhere=False)
        decoding = self._decoders.forecast(files)
        return cell.coordinator.admitting(
            count, options, decoding, cell.router.would_hand_over(options.caller, count)
        )

    def _with_repeats(self, outcomes: Sequence[Outcome], firsts: Sequence[int]) -> list[Outcome]:
        """Gives every file the outcome of its first copy, which is the only one that was decoded and read."""
        by_position = dict(zip(sorted(set(firsts)), outcomes, strict=True))
        self.cell.stats.repeated([by_position[first] for at, first in enumerate(firsts) if at != first])
        return [by_position[first] for first in firsts]

    async def _outcomes(
        self, files: Files, options: RequestOptions, timeline: Timeline, question: Question | None
    ) -> list[Outcome]:
        cell = self.cell
        assert cell.card
        began = monotonic()
        try:
            decoded = await self._decoders.decode(files, cell.card.preprocessing, options)
        finally:
            timeline.decoding = monotonic() - began
        if not (photos := [item for item in decoded if not isinstance(item, GCCRayError)]):
            return [item for item in decoded if isinstance(item, GCCRayError)]
        if question:
            options = replace(options, questions=[question._replace(size=photo.size) for photo in photos])
        try:
            outcomes = iter(
                await cell.router.run([photo.pixels for photo in photos], options, timeline.calls)
            )
        finally:
            timeline.answering = monotonic() - began - timeline.decoding
        return [item if isinstance(item, GCCRayError) else next(outcomes) for item in decoded]


async def _encoded(
    encodings: Sequence[RequestedText], options: RequestOptions, timeline: Timeline
) -> list[Answer]:
    began = monotonic()
    try:
        return await encoded(encodings, options.arrival + options.timeout)
    finally:
        timeline.encoding_texts += monotonic() - began


def first_copies(sources: Sequence[Source]) -> list[int]:
    """For each file, the position of the first that equals it.

    It hashes no whole file, which would hold up the event loop.
    """
    if len(sources) == 1:
        return [0]
    seen: dict[tuple[int, bytes], int] = {}
    firsts = list(range(len(sources)))
    for at, source in enumerate(sources):
        if isinstance(source, bytes):
            first = seen.setdefault((len(source), source[:: len(source) // SAMPLE + 1]), at)
            firsts[at] = first if sources[first] == source else at
    return firsts
