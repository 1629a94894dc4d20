"""What a coordinator is told of a request, beside its inputs."""

from collections.abc import Sequence
from dataclasses import dataclass

from gcc_ray.codes.base import Array
from gcc_ray.models.card import TEXT
from gcc_ray.outputs.answer import Question
from gcc_ray.scheduling import ANYONE, Caller, Judge, Request


@dataclass(slots=True)
class RequestOptions:
    """All of a `Request` but its inputs, in a form that can go to another cell.

    - `arrival`: when it came, on this process's monotonic clock.
    - `deadline`: seconds from its arrival.
    - `timeout`: seconds from its arrival.
    """

    arrival: float
    deadline: float | None
    timeout: float
    exact: bool = False
    task: str = ""
    judge: Judge | None = None
    agreement: float = 0
    caller: Caller = ANYONE
    questions: Sequence[Question] = ()

    def request(self, inputs: Sequence[Array]) -> Request:
        deadline = None if self.deadline is None else self.arrival + self.deadline
        timeout = self.arrival + self.timeout
        return Request(
            inputs,
            self.arrival,
            deadline,
            timeout,
            self.exact,
            self.task,
            self.task != TEXT,
            self.judge,
            self.agreement,
            self.caller,
            self.questions,
        )
