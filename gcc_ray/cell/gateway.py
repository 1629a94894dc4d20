"""Takes a request's files to their outcomes, whatever the protocol: it admits, decodes, and hands to a coordinator."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from time import monotonic

from gcc_ray.cell.cell import Cell
from gcc_ray.cell.decoding import Decoders, Files
from gcc_ray.cell.processes import ProcessPool
from gcc_ray.cell.repeats import first_copies
from gcc_ray.cell.shadow import Sample, Shadow
from gcc_ray.cell.texts import RequestedText, TextCache, encoded
from gcc_ray.cell.timeline import Timeline
from gcc_ray.cluster.options import RequestOptions
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.errors import GCCRayError, OverloadedError, ParameterError, RequestError, UnavailableError
from gcc_ray.images.decoder import Source
from gcc_ray.models.card import ModelCard
from gcc_ray.outputs import Ask, Offer, Output, Task, Urgency
from gcc_ray.outputs.answer import Question
from gcc_ray.ray_runtime.memory import Trimmer
from gcc_ray.scheduling import DECODED, Answer, Outcome
from gcc_ray.wire import Problem


@dataclass(slots=True)
class Result:
    """A request's outcomes, one for each image, with their kind of `output` and the vectors of its `texts`."""

    outcomes: list[Outcome]
    late: bool
    output: Output
    texts: Sequence[Answer] = ()


class Gateway:
    """The way into one model of a cell, for every protocol and every kind of output.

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
        self, ask: Ask, sources: Sequence[Source], urgency: Urgency, timeline: Timeline
    ) -> Result:
        """Answers a request. A deadline of 0 only means "soon", and is neither met nor missed."""
        if urgency.agreement and urgency.exact:
            raise ParameterError("exact and agreement contradict each other; keep one of the two")
        task = ask.task(self._offer(), urgency)
        result = await self._carry_out(task, sources, urgency, timeline)
        if task.own_labels:
            self.cell.stats.labelled(task.output, result.outcomes)
        if self.shadow and self.candidate and task.shadowed:
            self.shadow.offer(self._samples(self.candidate, ask, task, sources, urgency, result))
        return result

    def _offer(self) -> Offer:
        settings = self.settings
        return Offer(self.card().outputs, settings.served_name, settings.template, settings.max_labels)

    def _samples(
        self,
        candidate: "Gateway",
        ask: Ask,
        task: Task,
        sources: Sequence[Source],
        urgency: Urgency,
        result: Result,
    ) -> list[Sample]:
        """The answers to compare a candidate's with. One that was recovered for a deadline says too little."""
        again = partial(candidate._as_candidate, ask.of_images())
        # Pixels that a caller has prepared for the served model may not suit the candidate.
        served, other = self.cell.card, candidate.cell.card
        alike = served and other and served.preprocessing == other.preprocessing
        return [
            Sample(source, answer, task.output, task.own_labels, again)
            for source, answer in zip(sources, result.outcomes, strict=True)
            if isinstance(answer, Answer)
            and (answer.exact or urgency.agreement)
            and (alike or isinstance(source, bytes))
        ]

    async def _as_candidate(self, ask: Ask, source: Source) -> tuple[Answer, Output]:
        exactly = Urgency(exact=True)
        task = ask.task(self._offer(), exactly)
        [outcome] = (await self._carry_out(task, [source], exactly, Timeline(monotonic()))).outcomes
        if isinstance(outcome, GCCRayError):
            raise outcome
        return outcome, task.output

    async def _carry_out(
        self, task: Task, sources: Sequence[Source], urgency: Urgency, timeline: Timeline
    ) -> Result:
        """A task's texts are encoded beside its images, or first if an agreement needs a judge made of them."""
        texts = task.texts
        if not (sources or texts):
            raise RequestError("the request holds no image")
        if timeline.rate:
            self.cell.process.rates.check(timeline.caller.name, timeline.rate, len(sources), monotonic())
        options, count = self._options(urgency, timeline, len(sources), task), len(sources)
        encodings = self._texts.look_up(texts, task.truncate, timeline.caller) if texts else ()
        try:
            outcomes = (
                await self._answer_files(task, sources, options, timeline, encodings) if sources else []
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
        outcomes = task.finish(outcomes, vectors)
        timeline.answered(outcomes)
        return Result(outcomes, timeline.late, task.output, vectors)

    def _options(self, urgency: Urgency, timeline: Timeline, count: int, task: Task) -> RequestOptions:
        """What the coordinator is told of a request. Its deadline leaves time for the answer's way back."""
        exact = urgency.exact or urgency.agreement == 1 or task.exact or bool(task.name)
        agreement = 0 if exact else urgency.agreement or 0
        deadline_ms = urgency.deadline_ms
        # The service's own deadline would shrink reads beyond what a stated agreement allows.
        if deadline_ms is None and not agreement:
            deadline_ms = self.settings.deadline_ms
        deadline = None if deadline_ms is None else deadline_ms / 1000
        timeline.received, timeline.deadline = monotonic() - timeline.began, deadline
        timeline.bulk = exact and urgency.deadline_ms is None
        if deadline:
            deadline = self.cell.margin.within(deadline, count, timeline.proxied)
        return RequestOptions(
            timeline.began,
            deadline,
            self.settings.timeout_s,
            exact,
            task.name,
            None,
            agreement,
            timeline.caller,
        )

    async def _answer_files(
        self,
        task: Task,
        sources: Sequence[Source],
        options: RequestOptions,
        timeline: Timeline,
        encodings: Sequence[RequestedText],
    ) -> list[Outcome]:
        """Admits, decodes and answers the files. One that is there several times is decoded and read once."""
        firsts = first_copies(sources)
        distinct = [source for at, source in enumerate(sources) if firsts[at] == at]
        files = self._decoders.survey(distinct, options.arrival + (options.deadline or inf), options.caller)
        in_time = self._admit(files, options)
        try:
            if timeline.rate:
                self.cell.process.rates.spend(timeline.caller.name, timeline.rate, len(sources), monotonic())
            if not in_time:
                files.ticket.due = inf  # It will be late in any case, and must make no other so.
            if task.has_judge and not options.exact and (options.agreement or self.settings.min_agreement):
                options = replace(options, judge=task.judge(await _encoded(encodings, options, timeline)))
            outcomes = await self._outcomes(files, options, timeline, task.question, len(sources))
        finally:
            self.cell.coordinator.admission.release(options.caller, len(distinct))
            if files.held:
                self._decoders.release(files)
        return outcomes if len(distinct) == len(sources) else self._with_repeats(outcomes, firsts)

    def _admit(self, files: Files, options: RequestOptions) -> bool:
        cell, count = self.cell, len(files.sources)
        if not options.deadline:
            return cell.coordinator.admit(count, options, DECODED, elsewhere=False)
        decoding = self._decoders.forecast(files)
        return cell.coordinator.admit(
            count, options, decoding, cell.router.would_hand_over(options.caller, count)
        )

    def _with_repeats(self, outcomes: Sequence[Outcome], firsts: Sequence[int]) -> list[Outcome]:
        """Gives every file the outcome of its first copy, which is the only one that was decoded and read."""
        by_position = dict(zip(sorted(set(firsts)), outcomes, strict=True))
        self.cell.stats.repeated([by_position[first] for at, first in enumerate(firsts) if at != first])
        return [by_position[first] for first in firsts]

    async def _outcomes(
        self,
        files: Files,
        options: RequestOptions,
        timeline: Timeline,
        question: Question | None,
        images: int,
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
            options = replace(options, questions=[question.about(photo.size, images) for photo in photos])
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
