"""What callers ask for, and the answers that they get."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf

from gcc_ray.codes.base import Array, Read
from gcc_ray.outputs.answer import EXACT as EXACT
from gcc_ray.outputs.answer import Answer as Answer
from gcc_ray.outputs.answer import Judge as Judge
from gcc_ray.outputs.answer import Outcome as Outcome
from gcc_ray.outputs.answer import Question
from gcc_ray.scheduling.callers import ANYONE, Caller


def name_of(rung: Read | None) -> str:
    return rung.name if rung else EXACT


@dataclass(eq=False)
class Request:
    """One caller's inputs, with their deadline and their outcomes.

    - `deadline`: when the answers are due. Without one, each input gets an implicit deadline from its call's time.
    - `timeout`: when the inputs that have no answer get an error.
    - `exact`: whether only exact answers will do.
    - `task`: what the workers are to compute, if it is not the model's usual output. Such a request is exact.
    - `timed`: whether the times of its calls say anything of a worker's speed.
    - `judge`: says which answers agree, if the caller makes other answers of the outputs, such as zero-shot classes.
    - `agreement`: the share of answers that must agree with the exact ones. The request gets the least work for that.
    - `questions`: for each input, what a worker is to make of its named outputs, if the model has those.
    - `target`: when its first tries should be back. It is infinite for a bulk request.
    - `outcomes`: each input's answer or error, by its position.
    """

    inputs: Sequence[Array]
    arrival: float
    deadline: float | None = None
    timeout: float = inf
    exact: bool = False
    task: str = ""
    timed: bool = True
    judge: Judge | None = None
    agreement: float = 0
    caller: Caller = ANYONE
    questions: Sequence[Question] = ()
    target: float = field(default=inf, init=False)
    outcomes: dict[int, Outcome] = field(default_factory=dict, init=False)

    @property
    def asap(self) -> bool:
        """Whether the deadline is 0. That is no deadline to meet, and only asks that no straggler be waited for."""
        return self.deadline == self.arrival
