"""The objects that a detector finds. Two answers agree as far as their boxes can be matched."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from gcc_ray.codes.base import Array
from gcc_ray.errors import InputFailedError, ParameterError
from gcc_ray.outputs.answer import Answer
from gcc_ray.outputs.base import Task, expectation
from gcc_ray.outputs.named import Named, tensors_of, value_of
from gcc_ray.outputs.offer import Ask, Offer
from gcc_ray.outputs.urgency import Urgency
from gcc_ray.wire import DetectedObject

# An object is given if its score is above this, unless the request says otherwise. transformers' pipeline has the same.
THRESHOLD = 0.5
# Two boxes of one label are the same object if they share this much of their union.
SAME_OBJECT = 0.8
# Only so many of the best objects are compared.
MOST_COMPARED = 300
# The best scores in a fingerprint.
BEST = 5

_OBJECTS = TypeAdapter(list[DetectedObject])


@dataclass(slots=True)
class Detect(Ask):
    """Asks for the objects in each image."""

    parameters: Mapping[str, Any]

    def task(self, offer: Offer, urgency: Urgency) -> Task:
        return offer.need(Objects, "is no detector").predict(self.parameters, urgency)


@dataclass(frozen=True)
class Objects(Named):
    """The answers of a detector, each a list of objects from the best down."""

    @property
    def offers(self) -> dict[str, str]:
        return {"objects": "/v1/detect"}

    @property
    def comparable(self) -> bool:
        return True

    def predict(self, parameters: Mapping[str, Any], urgency: Urgency) -> Task:
        threshold = parameters.get("threshold", THRESHOLD)
        if type(threshold) not in (int, float) or not 0 <= threshold <= 1:
            raise ParameterError("threshold must be a number from 0 to 1")
        return super().predict({**parameters, "threshold": threshold}, urgency)

    def checked(self, answer: bytes, parameters: Mapping[str, Any]) -> bytes:
        try:
            objects = _OBJECTS.validate_json(answer)
        except ValueError:
            raise InputFailedError(
                "the model's postprocess must give a list of objects, each with index, label, score and box"
            ) from None
        kept = (each for each in objects if each.score > parameters["threshold"])
        return _OBJECTS.dump_json(sorted(kept, key=lambda each: -each.score))

    def compare(self, one: Any, other: Any) -> float:
        """The share of both answers' objects that have a match in the other. It is 1 if neither has any."""
        if self.comparison:
            return super().compare(one, other)
        one, other = one[:MOST_COMPARED], other[:MOST_COMPARED]
        if not (one and other):
            return float(one == other)
        same_label = np.array([each["label"] for each in one])[:, None] == [each["label"] for each in other]
        overlaps = np.where(
            same_label, _overlaps(*(np.array([each["box"] for each in x]) for x in (one, other))), 0
        )
        matched = 0
        for row in overlaps:
            if row[best := row.argmax()] >= SAME_OBJECT:
                overlaps[:, best] = 0
                matched += 1
        return 2 * matched / (len(one) + len(other))

    def likeness(self, answer: Answer, kind: Any, other: Answer) -> float | None:
        return super().likeness(answer, kind, other) if isinstance(kind, Objects) else None

    def fingerprint(self, output: Array) -> Array:
        """The logarithms of the best scores, if the network gives those. Rounding may change the boxes' order."""
        if (scores := tensors_of(output).get("scores")) is None:
            return super().fingerprint(output)
        best = np.sort(np.append(np.zeros(BEST), scores))[-BEST:]
        return np.asarray(np.log(best.clip(1e-6)))

    def label(self, answer: Answer) -> str | None:
        return next((str(each["label"]) for each in value_of(answer.output)), None)

    def report(self, answer: Answer) -> dict[str, Any]:
        return expectation(answer) | {"objects": value_of(answer.output)}


def _overlaps(one: Array, other: Array) -> Array:
    """The intersection over the union, for each pair of boxes."""
    corners = np.minimum(one[:, None, 2:], other[:, 2:]) - np.maximum(one[:, None, :2], other[:, :2])
    shared = corners.clip(0).prod(-1)
    areas, others = ((boxes[:, 2:] - boxes[:, :2]).prod(-1) for boxes in (one, other))
    return np.asarray((shared + 1e-9) / (areas[:, None] + others - shared + 1e-9))
