"""Classes from an image's vector and those of some texts. Workers give only the vector, so any labels share a batch."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.codes.scoring import Scoring
from gcc_ray.outputs.base import Answer, Judge
from gcc_ray.outputs.classes import top_classes
from gcc_ray.outputs.vectors import unit

# The best labels, among which an error of the vector could change the order.
CANDIDATES = 16
LONE_LABEL = (
    "this model's scores add up to 1, so a lone label always scores 1; add labels to compare it with, "
    "or set the activation to none for the cosine"
)


@dataclass(frozen=True)
class ZeroShot:
    """Turns an image's vector into scores for texts: logits = scale * cosine + bias.

    - `scoring`: what makes scores of the logits. With none, the scores are the cosines.
    - `texts` (labels, dimensions): the unit vectors of the service's labels.
    """

    scale: float
    bias: float
    scoring: Scoring
    texts: Array = field(default_factory=lambda: np.empty((0, 0)), compare=False)

    def warnings(self, labels: int) -> list[str]:
        """The reasons why scores for this number of labels would mean nothing. Such a request is refused."""
        if labels == 1 and self.scoring == Scoring.SOFTMAX:
            return [LONE_LABEL]
        return []

    def scores(self, answer: Answer, texts: Array) -> Answer:
        cosines = texts @ unit(answer.output)
        logits = cosines.astype(np.float64)
        if self.scoring != Scoring.NONE:
            logits = self.scale * logits + self.bias
        # Far below 0, where SigLIP's logits often are, this form of the sigmoid keeps its digits.
        sigmoid = self.scoring == Scoring.SIGMOID
        return Answer(
            np.exp(-np.logaddexp(0, -logits)) if sigmoid else self.scoring.scores(logits),
            answer.read,
            _survival(cosines, answer, texts),
        )


@dataclass(frozen=True, eq=False)
class BestLabel(Judge):
    """Judges images' vectors by which of these `texts` is nearest. Its `key` is a digest of the labels."""

    texts: Array
    scale: float
    key: Hashable = None

    def agreement(self, recovered: Array, exact: Array) -> float:
        return float(np.argmax(self.texts @ recovered) == np.argmax(self.texts @ exact))

    def lead(self, recovered: Array) -> float:
        best = np.sort(self.texts @ unit(recovered))[-2:]
        return self.scale * float(best[-1] - best[0])

    def expected_agreement(self, answer: Answer) -> float | None:
        return _survival(self.texts @ unit(answer.output), answer, self.texts)


def _survival(cosines: Array, answer: Answer, texts: Array) -> float | None:
    """How often a recovered answer's best label survives the errors that its read made when audited."""
    if not answer.errors:
        return None
    others = top_classes(cosines, CANDIDATES)
    moved = cosines[others] + np.array(answer.errors, np.float32) @ texts[others].T
    return float((np.sum(moved.argmax(axis=1) == 0) + 0.5) / (len(moved) + 1))
