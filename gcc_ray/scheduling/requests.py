"""What callers ask for, and the answers that they get."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import inf

from gcc_ray.codes.base import Array, Rung
from gcc_ray.errors import GCCRayError
from gcc_ray.outputs.base import EXACT as EXACT
from gcc_ray.outputs.base import Answer as Answer


def name_of(rung: Rung | None) -> str:
    return rung.name if rung else EXACT


Outcome = Answer | GCCRayError
# Gives the chance that what a caller makes of a recovered answer is what it would make of the exact one.
Judge = Callable[[Answer], float | None]


@dataclass(eq=False)
class Request:
    """One caller's inputs. With no `deadline`, service times set one.

    A request that is queued by its deadline has a `target`: when its first tries should be back. When it
    is finished, it has an outcome for each input.

    An exact one may be for another `task` of the workers. Unless that is `timed`, it says nothing of their speed.
    With a `judge`, a recovered answer must reach the policy's least agreement by that too.
    """

    inputs: Sequence[Array]
    arrival: float
    deadline: float | None = None
    timeout: float = inf
    exact: bool = False
    task: str = ""
    timed: bool = True
    judge: Judge | None = None
    target: float = field(default=inf, init=False)
    outcomes: dict[int, Outcome] = field(default_factory=dict, init=False)

    @property
    def asap(self) -> bool:
        """A deadline of 0 is none to meet. It only asks that no straggler be waited for."""
        return self.deadline == self.arrival
