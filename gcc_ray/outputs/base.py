"""All that the service knows of a kind of output, and of a request for one."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from gcc_ray.codes.base import Array
from gcc_ray.errors import ParameterError
from gcc_ray.outputs.answer import Answer, Judge, Outcome, Question
from gcc_ray.outputs.urgency import Urgency

NO_PARAMETERS = "this model has no postprocess, and so takes no parameters"
# So many bytes of an output take as long to write as one score with its label.
BYTES_PER_SCORE = 64


class Tensor(NamedTuple):
    """One of a model's named tensors, for one image. A side that varies is -1."""

    name: str
    dtype: str
    shape: tuple[int, ...]


class Report(ABC):
    """A way to write answers as JSON."""

    @abstractmethod
    def report(self, answer: Answer) -> dict[str, Any]:
        """An answer's fields."""

    @abstractmethod
    def effort(self, answer: Answer) -> int:
        """The cost of writing those, counted in scores with their labels."""


class Output(Judge, Report):
    """A kind of output: how it is asked for, how two are compared, and how one is reported."""

    # Whether it is a row of numbers, which a code can recover from the outputs for mixed images.
    mixable: ClassVar[bool] = True
    # Whether two images' outputs can be told apart in that of a strip which shows both.
    separable: ClassVar[bool] = False
    # A read that agrees less than this is never used.
    least_agreement: ClassVar[float] = 0
    # The audit's samples before it predicts: of all reads together, and of the one in question.
    samples_needed: ClassVar[tuple[int, int]] = 100, 20
    # Two reads' agreements from n samples may be in the wrong order by chance if they are nearer than this over √n.
    noise: ClassVar[float] = 0.6

    @property
    @abstractmethod
    def offers(self) -> dict[str, str]:
        """What the status calls it, with the route that gives it."""

    @property
    @abstractmethod
    def tensors(self) -> tuple[Tensor, ...]: ...

    @property
    def source(self) -> "Output":
        """The output that workers give for it. That is itself, unless a cell derives it from another."""
        return self

    @property
    def comparable(self) -> bool:
        """Whether a cheap read of it can be judged. If not, it has none."""
        return True

    @abstractmethod
    def task(self, urgency: Urgency, tensors: Collection[str] = ()) -> "Task":
        """The task of a request with no options, or of one for some of its `tensors`."""

    def predict(self, parameters: Mapping[str, Any], urgency: Urgency) -> "Task":
        """The task of a request for its `value`."""
        if parameters:
            raise ParameterError(NO_PARAMETERS)
        return self.task(urgency)

    @abstractmethod
    def tensors_of(self, answer: Answer) -> dict[str, Array]: ...

    def value(self, answer: Answer) -> Any:
        """An answer as the `output` of /v1/predict."""
        return {name: tensor.tolist() for name, tensor in self.tensors_of(answer).items()}

    def report(self, answer: Answer) -> dict[str, Any]:
        return Plain(self).report(answer)

    def effort(self, answer: Answer) -> int:
        return Plain(self).effort(answer)

    def label(self, answer: Answer) -> str | None:
        """An answer's best label, if this kind has labels."""
        return None

    @abstractmethod
    def likeness(self, answer: Answer, kind: "Output", other: Answer) -> float | None:
        """How well another model's answer of that `kind` agrees with this one, or None if they cannot be compared."""

    def fingerprint(self, output: Array) -> Array:
        """An output on a scale on which two sound workers differ only by rounding."""
        return output

    def decidedness(self, recovered: Array) -> tuple[float, ...]:
        """The features of a recovered output from which the audit predicts its agreement."""
        return ()

    def error(self, recovered: Array, exact: Array) -> Array | None:
        """How a recovered output differs from the exact one, if other answers are derived from this kind.

        It is used to judge those.
        """
        return None


@dataclass(frozen=True)
class Plain(Report):
    """Reports an answer of any kind as its `output`."""

    kind: Output

    def report(self, answer: Answer) -> dict[str, Any]:
        return expectation(answer) | {"output": self.kind.value(answer)}

    def effort(self, answer: Answer) -> int:
        return answer.output.nbytes // BYTES_PER_SCORE + 1


@dataclass
class Task:
    """What a cell and its workers are to do for one request.

    - `output`: the kind of the answers that the caller gets.
    - `name`: which of the model's functions the workers run. The usual one has no name, and any other is exact.
    - `exact`: whether only exact answers will do, whatever the request says.
    - `question`: what the workers make of each image's tensors, if they do not give those as a row.
    - `texts`: are encoded meanwhile. One that is too long is refused, unless the caller says to `truncate` it.
    - `own_labels`: whether the answers' labels are the service's, and so may be counted in its metrics.
    - `shadowed`: whether the answers can be compared with a candidate's.
    """

    output: Output
    name: str = ""
    exact: bool = False
    question: Question | None = None
    texts: Sequence[str] = ()
    truncate: bool = False
    own_labels: bool = True
    shadowed: bool = True

    # Whether its cheap reads need a `judge` other than the model's own output.
    has_judge: ClassVar[bool] = False

    def judge(self, texts: Sequence[Answer]) -> Judge:
        return self.output

    def finish(self, outcomes: list[Outcome], texts: Sequence[Answer]) -> list[Outcome]:
        """Makes the caller's outcomes of the workers', with the vectors of the `texts`."""
        return outcomes


def expectation(answer: Answer, field: str = "expected_agreement") -> dict[str, Any]:
    """The field of a report that says how good a recovered answer is expected to be, if that is known."""
    return {} if answer.expected_agreement is None else {field: answer.expected_agreement}
