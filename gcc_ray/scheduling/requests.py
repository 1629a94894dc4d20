"""What callers ask for, and the answers that they get."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf

from gcc_ray.codes.base import Array, Read
from gcc_ray.errors import GCCRayError
from gcc_ray.outputs.base import EXACT as EXACT
from gcc_ray.outputs.base import Answer as Answer
from gcc_ray.outputs.base import Judge as Judge


def name_of(rung: Read | None) -> str:
    return rung.name if rung else EXACT


Outcome = Answer | GCCRayError


@dataclass(eq=False)
class Request:
    """One caller's inputs. With no `deadline`, service times set one.

    A request that is queued by its deadline has a `target`: when its first tries should be back. When it
    is finished, it has an outcome for each input.

    An exact one may be for another `task` of the workers. Unless that is `timed`, it says nothing of their speed.

    With an `agreement`, it asks for the least work at which that share of answers agrees with the exact ones. If the
    caller makes other answers of the outputs, as zero-shot classes are, its `judge` says what agrees.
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
    target: float = field(default=inf, init=False)
    outcomes: dict[int, Outcome] = field(default_factory=dict, init=False)

    @property
    def asap(self) -> bool:
        """Whether the deadline is 0. That is no deadline to meet, and only asks that no straggler be waited for."""
        return self.deadline == self.arrival
