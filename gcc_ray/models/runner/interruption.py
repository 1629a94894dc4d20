"""Lets a computation be abandoned half way. It calls a `Check` now and then, which raises `Dropped`."""

from collections.abc import Callable
from contextvars import ContextVar
from time import perf_counter

import numpy as np
from numpy.typing import NDArray

Check = Callable[[], None]
# For the parts of a model that torch does not run.
CURRENT_CHECK: ContextVar[Check | None] = ContextVar("check", default=None)
# With a longer mean wait for a check than this share of a call, a drop would hardly shorten it.
UNINTERRUPTIBLE = 0.4


class Dropped(BaseException):
    """Raised inside a call that has been abandoned. It is not an `Exception`, which a model's own code might catch."""


def reaction(run: Callable[[Check], object]) -> float:
    """Runs a computation once, and gives the `mean_wait` between its checks."""
    moments = [perf_counter()]
    run(lambda: moments.append(perf_counter()))
    return mean_wait(np.diff([*moments, perf_counter()]))


def mean_wait(stretches: NDArray[np.float64]) -> float:
    """The mean time from a random moment of a run until its next check, as a share of the run.

    It is 0.5 if there is no check, and 1 / 2n for n even stretches.
    """
    return float(np.square(stretches / stretches.sum()).sum() / 2)
