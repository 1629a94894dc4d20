"""What a caller can ask of a model, whatever the protocol: classes, vectors, or its named outputs."""

import json
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from hashlib import sha256
from time import monotonic
from typing import Any, NoReturn

import numpy as np

from gcc_ray.cell.deadlines import Urgency
from gcc_ray.cell.gateway import Gateway, Result
from gcc_ray.cell.shadow import Sample
from gcc_ray.cell.texts import check_texts
from gcc_ray.cell.timeline import Timeline
from gcc_ray.codes.base import Array
from gcc_ray.codes.scoring import Scoring
from gcc_ray.config.settings import check_template
from gcc_ray.errors import GCCRayError, InputFailedError, ParameterError, UnsupportedError
from gcc_ray.images.decoder import Source
from gcc_ray.models.card import BOTH, FEATURES, NAMED
from gcc_ray.outputs import Answer, Classes, Output, Vectors
from gcc_ray.outputs.both import ClassesAndVector
from gcc_ray.outputs.named import MOST_BYTES, MOST_IN_ALL, Named, OneTensor, Question, failure_in
from gcc_ray.outputs.objects import Objects
from gcc_ray.outputs.vectors import unit
from gcc_ray.outputs.zero_shot import BestLabel
from gcc_ray.scheduling import Judge

# Answers some images by a model, and says what kind of output the answers are.
Task = Callable[[Gateway, Sequence[Source], Urgency, Timeline], Awaitable[tuple[Result, Output]]]
OFFERED_AT = {
    "classes": "/v1/classify",
    "zero-shot classes": "/v1/classify with labels",
    "objects": "/v1/detect",
    "named outputs": "/v1/predict",
}


async def classify(
    gateway: Gateway,
    sources: Sequence[Source],
    urgency: Urgency,
    timeline: Timeline,
    top_k: int,
    labels: Sequence[str] = (),
    template: str | None = None,
    activation: str | None = None,
    vectors: Vectors | None = None,
    truncate: bool = False,
) -> tuple[Result, Classes]:
    """Classifies images by the request's labels, or else by the service's. With `vectors`, it gives those too."""
    asked = partial(
        _classify, top_k=top_k, labels=labels, template=template, activation=activation, truncate=truncate
    )
    result, output = await asked(gateway, sources, urgency, timeline, vectors=vectors)
    _follow(gateway, sources, urgency, result, output, asked, own_labels=not labels)
    return result, output


async def _classify(
    gateway: Gateway,
    sources: Sequence[Source],
    urgency: Urgency,
    timeline: Timeline,
    top_k: int,
    labels: Sequence[str],
    template: str | None,
    activation: str | None,
    truncate: bool,
    vectors: Vectors | None = None,
) -> tuple[Result, Classes]:
    card = gateway.card()
    if urgency.agreement and (urgency.exact or vectors):
        raise ParameterError(
            f"{'embedding' if vectors else 'exact'} and agreement contradict each other; keep one of the two"
        )
    if urgency.agreement == 1 or vectors:
        urgency = Urgency(deadline_ms=urgency.deadline_ms, exact=True)
    if vectors and not card.dimensions:
        _refuse(gateway, "gives no vectors, unless it is started with --vectors")
    if (zero_shot := card.zero_shot) and activation == Scoring.NONE:
        zero_shot = replace(zero_shot, scoring=Scoring.NONE)
    elif (card.labels or zero_shot) and activation not in (None, card.scoring):
        raise ParameterError(f"this model's activation is {card.scoring}, which --activation sets")

    def output(names: Sequence[str], scoring: Scoring) -> Classes:
        return ClassesAndVector(names, scoring, top_k, vectors) if vectors else Classes(names, scoring, top_k)

    if not zero_shot:
        if labels or template or not card.labels:
            _refuse(
                gateway, "has no classes" if not card.labels else "takes no labels or template from a request"
            )
        result = await gateway.answer(sources, urgency, timeline, BOTH if vectors else "")
        return result, output(card.labels, card.scoring)
    if not (labels or card.labels):
        _refuse(gateway, "has no classes of its own, so send labels, or start it with --labels")
    names, texts = labels or card.labels, []
    if labels or template not in (None, gateway.settings.template):
        texts = _in_template(gateway, names, template, truncate)
    if problems := zero_shot.warnings(len(names)):
        raise ParameterError(problems[0])

    def vectors_of(encoded: Sequence[Answer]) -> Array:
        return unit(np.array([text.output for text in encoded])) if texts else zero_shot.texts

    def judge_by(encoded: Sequence[Answer]) -> Judge:
        return BestLabel(vectors_of(encoded), zero_shot.scale, sha256(repr(texts).encode()).digest())

    result = await gateway.answer(
        sources, urgency, timeline, texts=texts, judge_by=judge_by, truncate=truncate
    )
    of_texts = vectors_of(result.texts)

    def scored(answer: Answer) -> Answer:
        scores = zero_shot.scores(answer, of_texts)
        return replace(scores, output=np.append(scores.output, answer.output)) if vectors else scores

    result.outcomes = [scored(each) if isinstance(each, Answer) else each for each in result.outcomes]
    return result, output(names, zero_shot.scoring)


async def embed(
    gateway: Gateway,
    sources: Sequence[Source],
    urgency: Urgency,
    timeline: Timeline,
    texts: Sequence[str] = (),
    truncate: bool = False,
) -> Result:
    """Gives the vectors of images and texts."""
    result, output = await _embed(gateway, sources, urgency, timeline, texts, truncate)
    _follow(gateway, sources, urgency, result, output, _embed)
    return result


async def _embed(
    gateway: Gateway,
    sources: Sequence[Source],
    urgency: Urgency,
    timeline: Timeline,
    texts: Sequence[str] = (),
    truncate: bool = False,
) -> tuple[Result, Vectors]:
    """A vector may go into an index, so it is recovered only if this very request names a deadline.

    The audit of a classifier says nothing of its features, so those are always exact.
    """
    card = gateway.card()
    if urgency.agreement:
        raise ParameterError("agreement is for classes; a vector is recovered only to meet a deadline_ms")
    if not card.dimensions:
        _refuse(
            gateway, "gives no vectors" + (", unless it is started with --vectors" if card.labels else "")
        )
    if texts and not card.zero_shot:
        _refuse(gateway, "reads no text, and links are never fetched, so send an image as a data URL")
    check_texts(texts, gateway.settings.max_labels, truncate)
    exact = urgency.exact or urgency.deadline_ms is None or not card.vectors
    urgency = Urgency(deadline_ms=urgency.deadline_ms, exact=exact)
    task = "" if card.vectors else FEATURES
    return await gateway.answer(sources, urgency, timeline, task, texts, truncate=truncate), Vectors(
        card.dimensions
    )


async def predict(
    gateway: Gateway,
    sources: Sequence[Source],
    urgency: Urgency,
    timeline: Timeline,
    parameters: Mapping[str, Any],
) -> tuple[Result, Output]:
    """Gives the answers of any model: what its postprocess makes, or else its named outputs."""
    card = gateway.card()
    if parameters and not (card.named and card.named.postprocessed):
        raise ParameterError("this model has no postprocess, and so takes no parameters")
    if card.named:
        asked = partial(_named, question=Question(parameters=json.dumps(parameters)))
        result, output = await asked(gateway, sources, urgency, timeline)
        _follow(gateway, sources, urgency, result, output, asked)
        return result, output
    if card.labels:
        result, classes = await classify(gateway, sources, urgency, timeline, top_k=1)
        return result, OneTensor("probabilities", classes, len(card.labels))
    return await embed(gateway, sources, urgency, timeline), OneTensor(
        "embedding", card.output, card.dimensions
    )


async def detect(
    gateway: Gateway,
    sources: Sequence[Source],
    urgency: Urgency,
    timeline: Timeline,
    parameters: Mapping[str, Any],
) -> tuple[Result, Objects]:
    """Gives the objects in each image."""
    if not isinstance(gateway.card().named, Objects):
        _refuse(gateway, "is no detector")
    result, output = await predict(gateway, sources, urgency, timeline, parameters)
    assert isinstance(output, Objects)
    return result, replace(output, field="objects")


async def tensors(
    gateway: Gateway, sources: Sequence[Source], urgency: Urgency, timeline: Timeline, names: Sequence[str]
) -> Result:
    """Gives some of the named outputs as they are. They are always exact, since only answers can be compared."""
    exactly = Urgency(deadline_ms=urgency.deadline_ms, exact=True)
    result, _ = await _named(gateway, sources, exactly, timeline, Question(tensors=tuple(names)))
    return result


async def _named(
    gateway: Gateway, sources: Sequence[Source], urgency: Urgency, timeline: Timeline, question: Question
) -> tuple[Result, Named]:
    card = gateway.card()
    if not (kind := card.named):
        _refuse(gateway, "has no named outputs")
    task = "" if card.output is kind else NAMED
    if task or urgency.agreement == 1:
        urgency = Urgency(deadline_ms=urgency.deadline_ms, exact=True)
    question = question._replace(most_bytes=min(MOST_BYTES, MOST_IN_ALL // max(len(sources), 1)))
    result = await gateway.answer(sources, urgency, timeline, task, question=question)
    size = 0
    for at, outcome in enumerate(result.outcomes):
        if isinstance(outcome, Answer):
            size = max(size, outcome.output.nbytes)
            if failure := failure_in(outcome.output):
                result.outcomes[at] = InputFailedError(failure)
    timeline.answered(result.outcomes)
    return result, replace(kind, answer_bytes=size)


def _follow(
    gateway: Gateway,
    sources: Sequence[Source],
    urgency: Urgency,
    result: Result,
    output: Output,
    task: Task,
    own_labels: bool = True,
) -> None:
    """Counts the answers' top labels, and offers their images to the candidate, if the model has one.

    An answer that was recovered for a deadline says too little of the served model to be compared.
    """
    for answer in result.outcomes if own_labels else ():
        if isinstance(answer, Answer) and (label := output.label(answer)) is not None:
            gateway.cell.stats.labelled(label)
    if not (gateway.shadow and (candidate := gateway.candidate)):
        return

    async def ask(source: Source) -> tuple[Answer, Output]:
        own, kind = await task(candidate, [source], Urgency(exact=True), Timeline(monotonic()))
        if isinstance(outcome := own.outcomes[0], GCCRayError):
            raise outcome
        return outcome, kind

    # Pixels that a caller has prepared for the served model may not suit the candidate.
    cards = gateway.cell.card, candidate.cell.card
    alike = len({card.preprocessing if card else None for card in cards}) == 1
    gateway.shadow.offer(
        [
            Sample(source, answer, output, own_labels, ask)
            for source, answer in zip(sources, result.outcomes, strict=True)
            if isinstance(answer, Answer)
            and (answer.exact or urgency.agreement)
            and (alike or isinstance(source, bytes))
        ]
    )


def _in_template(gateway: Gateway, labels: Sequence[str], template: str | None, truncate: bool) -> list[str]:
    """Puts each label into the request's template, or else the service's. The labels are measured first."""
    try:
        template = check_template(gateway.settings.template if template is None else template)
    except ValueError as error:
        raise ParameterError(f"the template {error}") from None
    check_texts(labels, gateway.settings.max_labels, truncate, template)
    for at, label in enumerate(labels):
        if not label.strip():
            raise ParameterError(f"label {at + 1} is empty")
    return [template.replace("{}", label) for label in labels]


def _refuse(gateway: Gateway, lack: str) -> NoReturn:
    offers = ", and ".join(
        f"{name} at {OFFERED_AT.get(name, '/v1/embeddings')}" for name in gateway.card().offers
    )
    raise UnsupportedError(f"the model {gateway.settings.served_name!r} {lack}. It gives {offers}")
