"""What a caller can ask of a model, whatever the protocol: classes, or vectors."""

from collections.abc import Sequence
from hashlib import sha256
from typing import NoReturn

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.config import check_template
from gcc_ray.errors import ParameterError, UnsupportedError
from gcc_ray.images.decoder import Source
from gcc_ray.models.card import FEATURES
from gcc_ray.outputs import Answer, Classes
from gcc_ray.outputs.vectors import unit
from gcc_ray.outputs.zero_shot import BestLabel
from gcc_ray.scheduling import Judge
from gcc_ray.service.cell.deadlines import Urgency
from gcc_ray.service.cell.gateway import Gateway, Result
from gcc_ray.service.cell.timeline import Timeline

OFFERED_AT = {"classes": "/v1/classify", "zero-shot classes": "/v1/classify with labels"}


async def classify(
    gateway: Gateway,
    sources: Sequence[Source],
    urgency: Urgency,
    timeline: Timeline,
    top_k: int,
    labels: Sequence[str] = (),
    template: str | None = None,
) -> tuple[Result, Classes]:
    """By the request's `labels`, or else by the service's."""
    card = gateway.card()
    if urgency.exact and urgency.agreement:
        raise ParameterError("exact and agreement contradict each other; keep one of the two")
    if urgency.agreement == 1:
        urgency = Urgency(deadline_ms=urgency.deadline_ms, exact=True)
    if not (zero_shot := card.zero_shot):
        if labels or template or card.vectors:
            _refuse(
                gateway, "has no classes" if card.vectors else "takes no labels or template from a request"
            )
        return await gateway.answer(sources, urgency, timeline), Classes(card.labels, card.scoring, top_k)
    if not (labels or card.labels):
        _refuse(gateway, "has no classes of its own, so send labels, or start it with --labels")
    if not all(label.strip() for label in labels):
        raise ParameterError("a label is empty")
    texts = []
    if labels or template not in (None, gateway.settings.template):
        try:
            template = check_template(gateway.settings.template if template is None else template)
        except ValueError as error:
            raise ParameterError(f"the template {error}") from None
        texts = [template.replace("{}", label) for label in labels or card.labels]

    def vectors_of(encoded: Sequence[Answer]) -> Array:
        return unit(np.array([text.output for text in encoded])) if texts else zero_shot.texts

    def judge_by(encoded: Sequence[Answer]) -> Judge:
        return BestLabel(vectors_of(encoded), zero_shot.scale, sha256(repr(texts).encode()).digest())

    result = await gateway.answer(sources, urgency, timeline, texts=texts, judge_by=judge_by)
    vectors = vectors_of(result.texts)
    result.outcomes = [zero_shot.scores(o, vectors) if isinstance(o, Answer) else o for o in result.outcomes]
    return result, Classes(labels or card.labels, zero_shot.scoring, top_k)


async def embed(
    gateway: Gateway,
    sources: Sequence[Source],
    urgency: Urgency,
    timeline: Timeline,
    texts: Sequence[str] = (),
) -> Result:
    """A vector may go into an index, so it is recovered only if this very request names a deadline.

    The audit of a classifier says nothing of its features, so those are always exact.
    """
    card = gateway.card()
    if urgency.agreement:
        raise ParameterError("agreement is for classes; a vector is recovered only to meet a deadline_ms")
    if not card.dimensions:
        _refuse(gateway, "gives no vectors, unless it is started with --vectors")
    if texts and not card.zero_shot:
        _refuse(gateway, "reads no text, and links are never fetched, so send an image as a data URL")
    exact = urgency.exact or urgency.deadline_ms is None or not card.vectors
    urgency = Urgency(deadline_ms=urgency.deadline_ms, exact=exact)
    return await gateway.answer(sources, urgency, timeline, "" if card.vectors else FEATURES, texts)


def _refuse(gateway: Gateway, lack: str) -> NoReturn:
    offers = ", and ".join(
        f"{name} at {OFFERED_AT.get(name, '/v1/embeddings')}" for name in gateway.card().offers
    )
    raise UnsupportedError(f"the model {gateway.settings.served_name!r} {lack}. It gives {offers}")
