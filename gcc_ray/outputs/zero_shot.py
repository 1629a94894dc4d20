"""Classes from an image's vector and those of some texts. Workers give only the vector, so any labels share a batch."""

from dataclasses import dataclass, field

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.codes.scoring import Scoring
from gcc_ray.outputs.base import Answer
from gcc_ray.outputs.classes import top_classes
from gcc_ray.outputs.vectors import unit

# The best labels, among which an error of the vector could change the order.
CANDIDATES = 16


@dataclass(frozen=True)
class ZeroShot:
    """logits = scale * cosine + bias. `texts` (labels, dimensions) are the unit vectors of the service's labels."""

    scale: float
    bias: float
    scoring: Scoring
    texts: Array = field(default_factory=lambda: np.empty((0, 0)), compare=False)

    def scores(self, answer: Answer, texts: Array) -> Answer:
        """A recovered answer is expected to agree as often as its best label survives its read's audited errors."""
        cosines, expected = texts @ unit(answer.output), None
        if answer.errors:
            others = top_classes(cosines, CANDIDATES)
            moved = cosines[others] + np.array(answer.errors, np.float32) @ texts[others].T
            expected = float((np.sum(moved.argmax(axis=1) == 0) + 0.5) / (len(moved) + 1))
        logits = self.scale * cosines.astype(np.float64) + self.bias
        # Far below 0, where SigLIP's logits often are, this form of the sigmoid keeps its digits.
        sigmoid = self.scoring == Scoring.SIGMOID
        return Answer(
            np.exp(-np.logaddexp(0, -logits)) if sigmoid else self.scoring.scores(logits),
            answer.read,
            expected,
        )
