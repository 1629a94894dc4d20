"""An image's classes together with its vector."""

from dataclasses import dataclass, field, replace
from typing import Any

from gcc_ray.outputs.base import Answer
from gcc_ray.outputs.classes import Classes
from gcc_ray.outputs.vectors import Vectors


@dataclass(frozen=True)
class ClassesAndVector(Classes):
    """An exact output that has the scores, and then the vector."""

    vectors: Vectors = field(default_factory=lambda: Vectors(0))

    def report(self, answer: Answer) -> dict[str, Any]:
        scores, vector = answer.output[: len(self.labels)], answer.output[len(self.labels) :]
        return super().report(replace(answer, output=scores)) | self.vectors.report(
            replace(answer, output=vector)
        )

    @property
    def effort(self) -> int:
        return super().effort + self.vectors.effort
