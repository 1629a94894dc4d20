"""A score for each class."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from gcc_ray.codes.base import Array
from gcc_ray.codes.scoring import Scoring
from gcc_ray.errors import ParameterError
from gcc_ray.outputs.answer import Answer
from gcc_ray.outputs.base import Output, Task, Tensor, expectation
from gcc_ray.outputs.offer import Ask, Offer
from gcc_ray.outputs.urgency import Urgency

# In logits. A wider margin is no safer.
WIDEST_MARGIN = 8.0


@dataclass(slots=True)
class Classify(Ask):
    """Asks for each image's best classes: of the request's `labels` if it has any, and otherwise of the service's."""

    top_k: int = 5
    labels: Sequence[str] = ()
    template: str | None = None
    activation: str | None = None
    truncate: bool = False

    def task(self, offer: Offer, urgency: Urgency) -> Task:
        return offer.need(Classes, "has no classes").classify(self, offer)


@dataclass(frozen=True)
class Classes(Output):
    """Scores for classes, of which the best `top_k` are reported."""

    labels: Sequence[str] = ()
    scoring: Scoring = Scoring.SOFTMAX
    top_k: int = 5

    separable = True

    @property
    def offers(self) -> dict[str, str]:
        return {"classes": "/v1/classify"} if self.labels else {}

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (Tensor("probabilities", "float32", (len(self.labels),)),) if self.labels else ()

    def task(self, urgency: Urgency, tensors: Collection[str] = ()) -> Task:
        return Task(self)

    def classify(self, asked: Classify, offer: Offer) -> Task:
        self._check_activation(asked.activation)
        if asked.labels or asked.template:
            offer.refuse("takes no labels or template from a request")
        return Task(self if asked.top_k == self.top_k else Classes(self.labels, self.scoring, asked.top_k))

    def _check_activation(self, activation: str | None) -> None:
        if activation not in (None, self.scoring):
            raise ParameterError(f"this model's activation is {self.scoring}, which --activation sets")

    def scores(self, answer: Answer) -> Array:
        return answer.output if answer.exact else self.scoring.tidy(answer.output)

    def tensors_of(self, answer: Answer) -> dict[str, Array]:
        return {"probabilities": self.scores(answer)}

    def report(self, answer: Answer) -> dict[str, Any]:
        scores = self.scores(answer)
        best = top_classes(scores, self.top_k)
        top = [{"index": index, "label": self.labels[index], "score": float(scores[index])} for index in best]
        return expectation(answer) | {"top": top}

    def effort(self, answer: Answer) -> int:
        return min(self.top_k, len(self.labels))

    def label(self, answer: Answer) -> str:
        return self.labels[int(answer.output.argmax())]

    def likeness(self, answer: Answer, kind: Output, other: Answer) -> float | None:
        """Whether both have the same best label. A model with one output has none, so its scores are compared."""
        if len(self.labels) == 1 and other.output.shape == (1,):
            return self.agreement(other.output, answer.output)
        return float(self.label(answer) == kind.label(other))

    def fingerprint(self, output: Array) -> Array:
        return self.scoring.logits(output)

    def agreement(self, recovered: Array, exact: Array) -> float:
        return float(self.scoring.agree(recovered, exact))

    def lead(self, recovered: Array) -> float:
        return self.scoring.decidedness(recovered)[0]

    def decidedness(self, recovered: Array) -> tuple[float, ...]:
        margin, confidence = self.scoring.decidedness(recovered)
        return min(margin, WIDEST_MARGIN), confidence


def top_classes(scores: Array, count: int) -> list[int]:
    """The indices of so many best classes, from the best down."""
    cut = max(len(scores) - count, 0)
    best = scores.argpartition(cut)[cut:]
    return [index for _, index in sorted(zip((-scores[best]).tolist(), best.tolist(), strict=True))]
