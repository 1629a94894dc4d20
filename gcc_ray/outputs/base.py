"""All that the service knows of a model's output: how it is finished, how two are compared, and how it is reported."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from gcc_ray.codes.base import Array

# The name of the read that is the input itself. Every other read has the name of its rung.
EXACT = "exact"


@dataclass(slots=True)
class Answer:
    """A model's output for one input.

    - `read`: the name of the read that gave it.
    - `expected_agreement`: how well it is predicted to agree with the exact output, if it is a recovered one.
    - `errors`: the errors that its read made on the inputs that were audited last.
    """

    output: Array
    read: str = EXACT
    expected_agreement: float | None = None
    errors: Sequence[Array] = ()

    @property
    def exact(self) -> bool:
        return self.read == EXACT


class Judge(ABC):
    """Says how well a cheap read's output agrees with the exact one. Judges with the same `key` are alike."""

    @property
    def key(self) -> Hashable:
        return None

    @abstractmethod
    def agreement(self, recovered: Array, exact: Array) -> float:
        """How well the two agree, from 0 to 1."""

    def lead(self, recovered: Array) -> float:
        """The margin of an answer's best class over the next, in logits."""
        return 0

    def expected_agreement(self, answer: Answer) -> float | None:
        return answer.expected_agreement


class Output(Judge):
    # A read that agrees less than this is never used.
    least_agreement: ClassVar[float] = 0
    # The audit's samples before it predicts: of all reads together, and of the one in question.
    samples_needed: ClassVar[tuple[int, int]] = 100, 20
    # Two reads' agreements from n samples may be in the wrong order by chance if they are nearer than this over √n.
    noise: ClassVar[float] = 0.6

    def finish(self, answer: Answer) -> Array:
        """Turns an answer into the numbers that a caller gets."""
        return answer.output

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

    def label(self, answer: Answer) -> str | None:
        """An answer's best label, if this kind has labels."""
        return None

    @abstractmethod
    def likeness(self, answer: Answer, kind: "Output", other: Answer) -> float | None:
        """How well another model's answer of that `kind` agrees with this one, or None if they cannot be compared."""

    @abstractmethod
    def report(self, answer: Answer) -> dict[str, Any]:
        """An answer's fields in the JSON."""

    @property
    @abstractmethod
    def effort(self) -> int:
        """The cost of writing one report, counted in scores with their labels."""
