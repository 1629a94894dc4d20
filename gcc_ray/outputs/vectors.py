"""An embedding. The agreement of two is their cosine."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pybase64 import b64encode_as_string

from gcc_ray.codes.base import Array
from gcc_ray.outputs.base import Answer, Output

# So many numbers take as long to write as one score with its label.
NUMBERS_PER_SCORE = 16


@dataclass(frozen=True)
class Vectors(Output):
    """The output of a model that gives embeddings.

    - `base64`: reports each as the base64 of little-endian float32, and not as numbers.
    - `normalize`: scales each to a length of 1.
    """

    dimensions: int
    base64: bool = False
    normalize: bool = False

    # Sizes that work have mean cosines above 0.9, and those that fail are far below.
    least_agreement = 0.85
    # A cosine says far more than a yes or no.
    samples_needed = 8, 8
    noise = 0.06

    def finish(self, answer: Answer) -> Array:
        return unit(answer.output) if self.normalize else answer.output

    def agreement(self, recovered: Array, exact: Array) -> float:
        return float(np.clip(unit(recovered) @ unit(exact), 0, 1))

    def error(self, recovered: Array, exact: Array) -> Array:
        return np.asarray(unit(exact) - unit(recovered), np.float16)

    def likeness(self, answer: Answer, kind: Output, other: Answer) -> float | None:
        return (
            self.agreement(other.output, answer.output) if other.output.shape == answer.output.shape else None
        )

    def report(self, answer: Answer) -> dict[str, Any]:
        vector = self.finish(answer).astype("<f4", copy=False)
        fields = {} if answer.expected_agreement is None else {"expected_cosine": answer.expected_agreement}
        return fields | {
            "embedding": b64encode_as_string(vector.tobytes()) if self.base64 else vector.tolist()
        }

    @property
    def effort(self) -> int:
        return 1 if self.base64 else self.dimensions // NUMBERS_PER_SCORE + 1


def unit(vectors: Array) -> Array:
    """Scales vectors to a length of 1, along the last axis."""
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30))
