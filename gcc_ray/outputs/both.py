"""An image's classes together with its vector, from one run of the network."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from gcc_ray.codes.base import Array
from gcc_ray.errors import ParameterError
from gcc_ray.outputs.answer import Answer
from gcc_ray.outputs.base import Output, Task, Tensor
from gcc_ray.outputs.classes import Classify
from gcc_ray.outputs.offer import Ask, Offer
from gcc_ray.outputs.urgency import Urgency
from gcc_ray.outputs.vectors import Embed, Vectors
from gcc_ray.outputs.zero_shot import ZeroShotTask

# The workers' task that gives a classifier's scores, followed by its features.
BOTH = "both"


@dataclass(slots=True)
class ClassifyAndEmbed(Ask):
    classify: Classify
    embed: Embed

    def task(self, offer: Offer, urgency: Urgency) -> Task:
        return _with_vector(self.classify.task(offer, urgency), self.embed.vectors(offer), urgency)


@dataclass(frozen=True)
class ClassesAndVector(Output):
    """An exact output that has the scores, and then the vector. Two are compared by their classes."""

    classes: Output
    vectors: Vectors

    @property
    def offers(self) -> dict[str, str]:
        return {}

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.classes.tensors + self.vectors.tensors

    def task(self, urgency: Urgency, tensors: Collection[str] = ()) -> Task:
        return _with_vector(self.classes.task(urgency), self.vectors, urgency)

    def tensors_of(self, answer: Answer) -> dict[str, Array]:
        return self.classes.tensors_of(self._scores(answer)) | self.vectors.tensors_of(self._vector(answer))

    def report(self, answer: Answer) -> dict[str, Any]:
        return self.classes.report(self._scores(answer)) | self.vectors.report(self._vector(answer))

    def effort(self, answer: Answer) -> int:
        return self.classes.effort(self._scores(answer)) + self.vectors.effort(self._vector(answer))

    def label(self, answer: Answer) -> str | None:
        return self.classes.label(self._scores(answer))

    def likeness(self, answer: Answer, kind: Output, other: Answer) -> float | None:
        if not isinstance(kind, ClassesAndVector):
            return None
        return self.classes.likeness(self._scores(answer), kind.classes, kind._scores(other))

    def agreement(self, recovered: Array, exact: Array) -> float:
        return self.classes.agreement(
            recovered[: -self.vectors.dimensions], exact[: -self.vectors.dimensions]
        )

    def _scores(self, answer: Answer) -> Answer:
        return Answer(answer.output[: -self.vectors.dimensions])

    def _vector(self, answer: Answer) -> Answer:
        return Answer(answer.output[-self.vectors.dimensions :])


def _with_vector(classes: Task, vectors: Vectors, urgency: Urgency) -> Task:
    if urgency.agreement:
        raise ParameterError("embedding and agreement contradict each other; keep one of the two")
    output = ClassesAndVector(classes.output, vectors)
    if isinstance(classes, ZeroShotTask):
        return replace(classes, output=output, exact=True, keeps_vector=True)
    return Task(output, BOTH)
