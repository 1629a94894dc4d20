"""A score for each class."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gcc_ray.codes.base import Array
from gcc_ray.codes.scoring import Scoring
from gcc_ray.outputs.base import Answer, Output

# In logits. A wider margin is no safer.
WIDEST_MARGIN = 8.0


@dataclass(frozen=True)
class Classes(Output):
    """Scores for classes, of which the best `top_k` are reported."""

    labels: Sequence[str] = ()
    scoring: Scoring = Scoring.SOFTMAX
    top_k: int = 5

    def finish(self, answer: Answer) -> Array:
        return answer.output if answer.exact else self.scoring.tidy(answer.output)

    def fingerprint(self, output: Array) -> Array:
        return self.scoring.logits(output)

    def agreement(self, recovered: Array, exact: Array) -> float:
        return float(self.scoring.agree(recovered, exact))

    def lead(self, recovered: Array) -> float:
        return self.scoring.decidedness(recovered)[0]

    def decidedness(self, recovered: Array) -> tuple[float, ...]:
        margin, confidence = self.scoring.decidedness(recovered)
        return min(margin, WIDEST_MARGIN), confidence

    def label(self, answer: Answer) -> str:
        return self.labels[int(answer.output[: len(self.labels)].argmax())]

    def likeness(self, answer: Answer, kind: Output, other: Answer) -> float | None:
        """Whether both have the same best label. A model with one output has none, so its scores are compared."""
        if len(self.labels) == 1 and other.output.shape == (1,):
            return self.agreement(other.output, answer.output[:1])
        return float(self.label(answer) == kind.label(other))

    def report(self, answer: Answer) -> dict[str, Any]:
        scores, expected = self.finish(answer), answer.expected_agreement
        best = top_classes(scores, self.top_k)
        top = [{"index": index, "label": self.labels[index], "score": float(scores[index])} for index in best]
        return {"top": top} if expected is None else {"expected_agreement": expected, "top": top}

    @property
    def effort(self) -> int:
        return min(self.top_k, len(self.labels))


def top_classes(scores: Array, count: int) -> list[int]:
    """The indices of so many best classes, from the best down."""
    cut = max(len(scores) - count, 0)
    best = scores.argpartition(cut)[cut:]
    return [index for _, index in sorted(zip((-scores[best]).tolist(), best.tolist(), strict=True))]
