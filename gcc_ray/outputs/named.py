"""The output of any model: named tensors, or the JSON that a worker has made of them.

It travels as an array, like every output. Tensors are the fields of a record, JSON is its bytes, and the failure of
one image's `postprocess` is a text.
"""

import json
import pickle
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from math import isclose
from typing import Any

import numpy as np
from pydantic_core import from_json

from gcc_ray.codes.base import Array
from gcc_ray.errors import InputFailedError, ModelError, ParameterError, one_line
from gcc_ray.outputs.answer import Answer, Outcome, Question, failure_in
from gcc_ray.outputs.base import NO_PARAMETERS, Output, Task, Tensor
from gcc_ray.outputs.urgency import Urgency

# The workers' task that gives all outputs of a classifier that has several.
NAMED = "named"
# A larger answer is not compared with a candidate's, since parsing it holds the interpreter's lock.
MOST_COMPARED = 2**20
# The most values of each tensor in a fingerprint.
SAMPLED = 1024
# Without a comparison of the model's own, a candidate's numbers must be this near.
NEAR = 0.01


@dataclass(frozen=True)
class Named(Output):
    """The outputs of a `Model`.

    - `described`: the tensors that its network gives.
    - `postprocessed`: whether its answers are made by a function, which takes parameters.
    - `comparison`: its own way to compare two answers, pickled.
    - `beside_classes`: whether they are those of a classifier, whose usual output is only one of them.
    """

    described: tuple[Tensor, ...]
    postprocessed: bool = False
    comparison: bytes = field(default=b"", repr=False)
    beside_classes: bool = False

    quick = mixable = False
    least_agreement = 0.9
    samples_needed = 20, 20

    @property
    def offers(self) -> dict[str, str]:
        return {"named outputs": "/v1/predict"}

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.described

    @property
    def comparable(self) -> bool:
        return bool(self.comparison)

    def task(self, urgency: Urgency, tensors: Collection[str] = ()) -> Task:
        """Tensors as they are must be exact, since only answers can be compared."""
        question = Question(tensors=tuple(tensors))
        return _Questioning(self, self._task, True, question, own_labels=False, shadowed=False)

    def predict(self, parameters: Mapping[str, Any], urgency: Urgency) -> Task:
        if parameters and not self.postprocessed:
            raise ParameterError(NO_PARAMETERS)
        return _Questioning(self, self._task, question=Question(parameters=json.dumps(parameters)))

    @property
    def _task(self) -> str:
        return NAMED if self.beside_classes else ""

    def checked(self, answer: bytes, parameters: Mapping[str, Any]) -> bytes:
        """The JSON that a postprocess has made, as callers get it. Raises if it is not of this kind."""
        return answer

    def tensors_of(self, answer: Answer) -> dict[str, Array]:
        return tensors_of(answer.output)

    def value(self, answer: Answer) -> Any:
        return value_of(answer.output)

    def compare(self, one: Any, other: Any) -> float:
        if not self.comparison:
            return float(_near(one, other))
        try:
            agreement = float(_unpickled(self.comparison)(one, other))
        except BaseException as error:  # It is the user's own code.
            raise ModelError(f"the model's compare has failed: {one_line(error)}") from None
        if not 0 <= agreement <= 1:
            raise ModelError(
                f"the model's compare must give a number from 0 to 1, and has given {agreement:g}"
            )
        return agreement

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


class _Questioning(Task):
    """A task whose answers the workers make. One that has failed is that image's error."""

    def finish(self, outcomes: list[Outcome], texts: Sequence[Answer]) -> list[Outcome]:
        return list(map(_or_its_error, outcomes))


def _or_its_error(outcome: Outcome) -> Outcome:
    if isinstance(outcome, Answer) and (failure := failure_in(outcome.output)):
        return InputFailedError(failure)
    return outcome


def record_of(tensors: Mapping[str, Array]) -> Array:
    record = np.empty((), [(name, tensor.dtype, tensor.shape) for name, tensor in tensors.items()])
    for name, tensor in tensors.items():
        record[name] = tensor
    return record


def tensors_of(record: Array) -> dict[str, Array]:
    return {name: record[name] for name in record.dtype.names or ()}


def value_of(output: Array) -> Any:
    return from_json(output.tobytes())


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
