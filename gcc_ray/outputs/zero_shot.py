"""Classes from an image's vector and those of some texts. Workers give only the vector, so any labels share a batch."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from hashlib import sha256

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.codes.scoring import Scoring
from gcc_ray.errors import ParameterError
from gcc_ray.outputs.answer import Answer, Judge, Outcome
from gcc_ray.outputs.base import Output, Task
from gcc_ray.outputs.classes import Classes, Classify, top_classes
from gcc_ray.outputs.offer import Offer
from gcc_ray.outputs.texts import check_texts
from gcc_ray.outputs.urgency import Urgency
from gcc_ray.outputs.vectors import Vectors, unit
from gcc_ray.text import check_template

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


@dataclass(frozen=True, kw_only=True)
class ZeroShotClasses(Classes):
    """The classes of a model with a text tower. Its `labels` are the service's, and it may have none."""

    zero_shot: ZeroShot
    vectors: Vectors

    @property
    def offers(self) -> dict[str, str]:
        return super().offers | {"zero-shot classes": "/v1/classify with labels"}

    @property
    def source(self) -> Output:
        return self.vectors

    def task(self, urgency: Urgency, tensors: Collection[str] = ()) -> Task:
        return _task(Classes(self.labels, self.scoring), self.zero_shot)

    def classify(self, asked: Classify, offer: Offer) -> Task:
        zero_shot = self.zero_shot
        if asked.activation == Scoring.NONE:
            zero_shot = replace(zero_shot, scoring=Scoring.NONE)
        else:
            self._check_activation(asked.activation)
        if not (labels := asked.labels or self.labels):
            offer.refuse("has no classes of its own, so send labels, or start it with --labels")
        task = _task(Classes(labels, zero_shot.scoring, asked.top_k), zero_shot)
        if asked.labels or asked.template not in (None, offer.template):
            task.texts, task.truncate = _in_template(labels, asked, offer), asked.truncate
        task.own_labels = not asked.labels
        return task


@dataclass(kw_only=True)
class ZeroShotTask(Task):
    """Scores the images' vectors against those of its texts, or else of the service's labels.

    With `keeps_vector`, each answer has the vector after the scores.
    """

    zero_shot: ZeroShot
    keeps_vector: bool = False

    has_judge = True

    def judge(self, texts: Sequence[Answer]) -> Judge:
        return BestLabel(
            self._vectors(texts), self.zero_shot.scale, sha256(repr(self.texts).encode()).digest()
        )

    def finish(self, outcomes: list[Outcome], texts: Sequence[Answer]) -> list[Outcome]:
        vectors = self._vectors(texts)
        return [self._scored(each, vectors) if isinstance(each, Answer) else each for each in outcomes]

    def _scored(self, answer: Answer, texts: Array) -> Answer:
        scores = self.zero_shot.scores(answer, texts)
        if self.keeps_vector:
            scores.output = np.append(scores.output, answer.output)
        return scores

    def _vectors(self, texts: Sequence[Answer]) -> Array:
        return unit(np.array([text.output for text in texts])) if texts else self.zero_shot.texts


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


def _task(classes: Classes, zero_shot: ZeroShot) -> ZeroShotTask:
    if problems := zero_shot.warnings(len(classes.labels)):
        raise ParameterError(problems[0])
    return ZeroShotTask(classes, zero_shot=zero_shot)


def _in_template(labels: Sequence[str], asked: Classify, offer: Offer) -> list[str]:
    """Puts each label into the request's template, or else the service's. The labels are measured first."""
    try:
        template = check_template(offer.template if asked.template is None else asked.template)
    except ValueError as error:
        raise ParameterError(f"the template {error}") from None
    check_texts(labels, offer.max_labels, asked.truncate, template)
    for at, label in enumerate(labels):
        if not label.strip():
            raise ParameterError(f"label {at + 1} is empty")
    return [template.replace("{}", label) for label in labels]


def _survival(cosines: Array, answer: Answer, texts: Array) -> float | None:
    """How often a recovered answer's best label survives the errors that its read made when audited."""
    if not answer.errors:
        return None
    others = top_classes(cosines, CANDIDATES)
    moved = cosines[others] + np.array(answer.errors, np.float32) @ texts[others].T
    return float((np.sum(moved.argmax(axis=1) == 0) + 0.5) / (len(moved) + 1))
