"""One input's answer, the question that a worker makes it for, and the judge of a recovered one."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from gcc_ray.codes.base import Array
from gcc_ray.errors import GCCRayError

# The name of the read that is the input itself. Every other read has the name of its rung.
EXACT = "exact"
# The most bytes of one image's output.
MOST_BYTES = 16 * 2**20
# The most bytes of all of a request's outputs. Each of its images has an equal part.
MOST_IN_ALL = 256 * 2**20


class Question(NamedTuple):
    """What a worker is to make of one image's tensors.

    - `size`: the upright photo's width and height, unless the caller has sent pixels.
    - `parameters`: the request's, as JSON.
    - `tensors`: the names of the tensors to give as they are, in place of an answer.
    """

    size: tuple[int, int] | None = None
    parameters: str = "{}"
    tensors: tuple[str, ...] = ()
    most_bytes: int = MOST_BYTES

    def about(self, size: tuple[int, int] | None, images: int) -> "Question":
        """The question for one photo of that size, in a request of so many images."""
        return self._replace(size=size, most_bytes=min(MOST_BYTES, MOST_IN_ALL // images))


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


Outcome = Answer | GCCRayError


class Judge(ABC):
    """Says how well a cheap read's output agrees with the exact one. Judges with the same `key` are alike."""

    # Whether a comparison takes only microseconds, and so may run on the event loop.
    quick: ClassVar[bool] = True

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


def failure_in(output: Array) -> str | None:
    """The cause, if a worker has given a text in place of the answer to a question."""
    return str(output) if output.dtype.kind == "U" else None
