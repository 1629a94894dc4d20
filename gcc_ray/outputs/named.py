"""The output of any model: named tensors, or the JSON that a worker has made of them.

It travels as an array, like every output. Tensors are the fields of a record, JSON is its bytes, and the failure of
one image's `postprocess` is a text.
"""

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from math import isclose
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import from_json

from gcc_ray.codes.base import Array
from gcc_ray.outputs.base import Answer, Output

# The most bytes of one image's output.
MOST_BYTES = 16 * 2**20
# The most bytes of all of a request's outputs. Each of its images has an equal part.
MOST_IN_ALL = 256 * 2**20
# So many bytes of JSON take as long to write as one score with its label.
BYTES_PER_SCORE = 100
# A larger answer is not compared with a candidate's, since that would hold up the cell.
MOST_COMPARED = 2**20
# The most values of each tensor in a fingerprint.
SAMPLED = 1024
# Without a comparison of the model's own, a candidate's numbers must be this near.
NEAR = 0.01


class Tensor(NamedTuple):
    """One of a model's outputs for one image. A side that varies is -1."""

    name: str
    dtype: str
    shape: tuple[int, ...]


class Question(NamedTuple):
    """What a worker is to make of one image's outputs.

    - `size`: the upright photo's width and height, unless the caller has sent pixels.
    - `parameters`: the request's, as JSON.
    - `tensors`: the names of the tensors to give as they are, in place of an answer.
    """

    size: tuple[int, int] | None = None
    parameters: str = "{}"
    tensors: tuple[str, ...] = ()
    most_bytes: int = MOST_BYTES


@dataclass(frozen=True)
class Named(Output):
    """The outputs of a `Model`.

    - `tensors`: what its network gives.
    - `postprocessed`: whether its answers are made by a function, which takes parameters.
    - `comparison`: its own way to compare two answers, pickled.
    - `answer_bytes`: the size of the answers that are being reported.
    """

    tensors: tuple[Tensor, ...]
    postprocessed: bool = False
    comparison: bytes = field(default=b"", repr=False)
    answer_bytes: int = 0

    least_agreement = 0.9
    samples_needed = 20, 20

    @property
    def offer(self) -> str:
        """What the status calls it."""
        return "named outputs"

    @property
    def comparable(self) -> bool:
        return bool(self.comparison)

    def compare(self, one: Any, other: Any) -> float:
        if not self.comparison:
            return float(_near(one, other))
        try:
            agreement = float(_unpickled(self.comparison)(one, other))
        except Exception:  # It is the user's own code. A read that it cannot judge is never used.
            return 0
        return agreement if 0 <= agreement <= 1 else 0

    def fingerprint(self, output: Array) -> Array:
        """Some values of each tensor of floats. Whole numbers, such as a best class, may flip by rounding."""
        tensors = [tensor for tensor in tensors_of(output).values() if tensor.dtype.kind == "f"]
        samples = (tensor.ravel()[:: tensor.size // SAMPLED + 1] for tensor in tensors)
        return np.asarray(np.nan_to_num(np.concatenate([[0.0], *samples]), posinf=0, neginf=0))

    def agreement(self, recovered: Array, exact: Array) -> float:
        if failure_in(recovered) or failure_in(exact):
            return 0
        return self.compare(value_of(recovered), value_of(exact))

    def likeness(self, answer: Answer, kind: Output, other: Answer) -> float | None:
        if not isinstance(kind, Named) or max(answer.output.size, other.output.size) > MOST_COMPARED:
            return None
        return self.agreement(other.output, answer.output)

    def report(self, answer: Answer) -> dict[str, Any]:
        expected = answer.expected_agreement
        return ({} if expected is None else {"expected_agreement": expected}) | {
            "output": value_of(answer.output)
        }

    @property
    def effort(self) -> int:
        return self.answer_bytes // BYTES_PER_SCORE + 1


@dataclass(frozen=True)
class OneTensor(Output):
    """Classes or a vector, reported as a model's only named output."""

    name: str
    kind: Output
    values: int

    def agreement(self, recovered: Array, exact: Array) -> float:
        return self.kind.agreement(recovered, exact)

    def likeness(self, answer: Answer, kind: Output, other: Answer) -> float | None:
        return self.kind.likeness(answer, kind, other)

    def report(self, answer: Answer) -> dict[str, Any]:
        expected = answer.expected_agreement
        output = {self.name: self.kind.finish(answer).tolist()}
        return ({} if expected is None else {"expected_agreement": expected}) | {"output": output}

    @property
    def effort(self) -> int:
        return self.values // 16 + 1


def record_of(tensors: Mapping[str, Array]) -> Array:
    record = np.empty((), [(name, tensor.dtype, tensor.shape) for name, tensor in tensors.items()])
    for name, tensor in tensors.items():
        record[name] = tensor
    return record


def tensors_of(record: Array) -> dict[str, Array]:
    return {name: record[name] for name in record.dtype.names or ()}


def value_of(output: Array) -> Any:
    return from_json(output.tobytes())


def failure_in(output: Array) -> str | None:
    return str(output) if output.dtype.kind == "U" else None


@lru_cache(16)
def _unpickled(comparison: bytes) -> Callable[[Any, Any], float]:
    function: Callable[[Any, Any], float] = pickle.loads(comparison)
    return function


def _near(one: Any, other: Any) -> bool:
    """Whether two answers have the same form and texts, and nearly the same numbers."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_near(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_near, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return isclose(one, other, rel_tol=NEAR, abs_tol=NEAR)
    return bool(one == other)
