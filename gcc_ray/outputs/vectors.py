"""An embedding. The agreement of two is their cosine."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pybase64 import b64encode_as_string

from gcc_ray.codes.base import Array
from gcc_ray.errors import ParameterError
from gcc_ray.outputs.answer import Answer
from gcc_ray.outputs.base import Output, Task, Tensor, expectation
from gcc_ray.outputs.classes import Classes
from gcc_ray.outputs.offer import Ask, Offer, find
from gcc_ray.outputs.texts import check_texts
from gcc_ray.outputs.urgency import Urgency

# The workers' task that gives a classifier's features.
FEATURES = "features"
# So many numbers take as long to write as one score with its label.
NUMBERS_PER_SCORE = 16


@dataclass(slots=True)
class Embed(Ask):
    """Asks for the vectors of the images, and of some `texts`. `dimensions` is the length that the caller expects."""

    base64: bool = False
    normalize: bool = False
    texts: Sequence[str] = ()
    truncate: bool = False
    dimensions: int | None = None

    def task(self, offer: Offer, urgency: Urgency) -> Task:
        task = self.vectors(offer).task(urgency)
        task.texts, task.truncate = self.texts, self.truncate
        return task

    def vectors(self, offer: Offer) -> "Vectors":
        """The model's vectors, in the form that is asked for."""
        remedy = ", unless it is started with --vectors" if find(Classes, offer.outputs) else ""
        vectors = offer.need(Vectors, f"gives no vectors{remedy}")
        if self.dimensions not in (None, vectors.dimensions):
            raise ParameterError(
                f"dimensions: this model's vectors have {vectors.dimensions}, and cannot be shortened"
            )
        if self.texts and not vectors.of_texts:
            offer.refuse("reads no text, and links are never fetched, so send an image as a data URL")
        check_texts(self.texts, offer.max_labels, self.truncate)
        return replace(vectors, base64=self.base64, normalize=self.normalize)

    def of_images(self) -> "Embed":
        return Embed()


@dataclass(frozen=True)
class Vectors(Output):
    """The output of a model that gives embeddings.

    - `base64`: reports each as the base64 of little-endian float32, and not as numbers.
    - `normalize`: scales each to a length of 1.
    - `features`: whether they are a classifier's features, and not the model's usual output.
    - `of_texts`: whether the model gives them for texts too.
    """

    dimensions: int
    base64: bool = False
    normalize: bool = False
    features: bool = False
    of_texts: bool = False

    # Sizes that work have mean cosines above 0.9, and those that fail are far below.
    least_agreement = 0.85
    # A cosine says far more than a yes or no.
    samples_needed = 8, 8
    noise = 0.06

    @property
    def offers(self) -> dict[str, str]:
        names = ["image vectors", "text vectors"] if self.of_texts else ["image vectors"]
        return dict.fromkeys(names, "/v1/embeddings")

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (Tensor("embedding", "float32", (self.dimensions,)),)

    def task(self, urgency: Urgency, tensors: Collection[str] = ()) -> Task:
        """A vector may go into an index, so it is recovered only if this very request names a deadline."""
        if urgency.agreement:
            raise ParameterError("agreement is for classes; a vector is recovered only to meet a deadline_ms")
        return Task(self, FEATURES if self.features else "", exact=urgency.deadline_ms is None)

    def vector(self, answer: Answer) -> Array:
        return unit(answer.output) if self.normalize else answer.output

    def tensors_of(self, answer: Answer) -> dict[str, Array]:
        return {"embedding": self.vector(answer)}

    def report(self, answer: Answer) -> dict[str, Any]:
        vector = self.vector(answer).astype("<f4", copy=False)
        embedding = b64encode_as_string(vector.tobytes()) if self.base64 else vector.tolist()
        return expectation(answer, "expected_cosine") | {"embedding": embedding}

    def effort(self, answer: Answer) -> int:
        return 1 if self.base64 else self.dimensions // NUMBERS_PER_SCORE + 1

    def likeness(self, answer: Answer, kind: Output, other: Answer) -> float | None:
        if not isinstance(kind, Vectors) or kind.dimensions != self.dimensions:
            return None
        return self.agreement(other.output, answer.output)

    def agreement(self, recovered: Array, exact: Array) -> float:
        return float(np.clip(unit(recovered) @ unit(exact), 0, 1))

    def error(self, recovered: Array, exact: Array) -> Array:
        return np.asarray(unit(exact) - unit(recovered), np.float16)


def unit(vectors: Array) -> Array:
    """Scales vectors to a length of 1, along the last axis."""
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30))
