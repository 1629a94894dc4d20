"""The objects that a detector finds. Two answers agree as far as their boxes can be matched."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.outputs.base import Answer
from gcc_ray.outputs.named import Named, tensors_of, value_of

# An object is given if its score is above this, unless the request says otherwise. transformers' pipeline has the same.
THRESHOLD = 0.5
# Two boxes of one label are the same object if they share this much of their union.
SAME_OBJECT = 0.8
# Only so many of the best objects are compared.
MOST_COMPARED = 300
# The best scores in a fingerprint.
BEST = 5


@dataclass(frozen=True)
class Objects(Named):
    """The answers of a detector, each a list of objects from the best down. `field` is what a report calls that."""

    field: str = "output"

    @property
    def offer(self) -> str:
        return "objects"

    @property
    def comparable(self) -> bool:
        return True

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
        report = super().report(answer)
        report[self.field] = report.pop("output")
        return report


def _overlaps(one: Array, other: Array) -> Array:
    """The intersection over the union, for each pair of boxes."""
    corners = np.minimum(one[:, None, 2:], other[:, 2:]) - np.maximum(one[:, None, :2], other[:, :2])
    shared = corners.clip(0).prod(-1)
    areas, others = ((boxes[:, 2:] - boxes[:, :2]).prod(-1) for boxes in (one, other))
    return np.asarray((shared + 1e-9) / (areas[:, None] + others - shared + 1e-9))
