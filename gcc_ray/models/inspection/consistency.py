"""Finds out whether anything but an image decides its answer: chance, or the other images in its batch."""

import pickle
import random
from collections.abc import Callable, Sequence
from time import monotonic

import numpy as np
import torch

from gcc_ray.codes.base import Array
from gcc_ray.errors import ModelError

# From a batch of images to the model's outputs, (images, outputs).
Run = Callable[[Sequence[Array]], Array]

# Stochastic depth that changes 5% of answers escapes so many runs 1 time in 30,000.
MOST_REPEATS = 200
# The seconds to repeat a model for. They are few, since every worker's start waits for them.
USUAL_SECONDS = 0.05
# The same for a model that is seen to draw random numbers.
SUSPECT_SECONDS = 3.0
# Batches of one shape go through the same kernels, so a sound model's outputs differ by less than this share.
SAME_KERNELS = 1e-5
# An effect of the batch counts if it is so many times the difference between two runs of one batch.
ABOVE_NOISE = 10
# The operations of ONNX that may draw random numbers begin so.
DRAWING = "random", "bernoulli", "multinomial", "dropout"


def check_repeats(run: Run, sample: Array, first: Array, tolerance: float, operations: Sequence[str]) -> None:
    """Raises unless the model keeps giving the sample the outputs that it gave first. `operations` are ONNX's."""
    began, generators = monotonic(), _generator_states()
    seconds = SUSPECT_SECONDS if any(name.startswith(DRAWING) for name in operations) else USUAL_SECONDS
    for _ in range(MOST_REPEATS):
        if _finest_gap(first, run([sample])[0]) > tolerance:
            raise ModelError(
                "the model is random even in eval(), and answers the same input differently each time; "
                "export it after model.eval(), or turn off its dropout, masking or sampling"
            )
        if _generator_states() != generators:
            seconds = SUSPECT_SECONDS
        if monotonic() - began > seconds:
            return


def depends_on_the_batch(run: Run, sample: Array, alone: Array, tolerance: float) -> bool:
    """Whether the sample gets other outputs in a batch than it got alone.

    Another size of batch rounds differently, so that comparison allows for the `tolerance`. Two batches of one size
    do not, and they show even a slight effect in half precision.
    """
    dark, harsh = sample // 8, 255 * (sample % 2)
    try:
        after_dark, after_harsh = run([dark, sample])[1], run([harsh, sample])[1]
        before_harsh = run([sample, harsh])[0]
    except Exception:  # A model that fails on a batch can still read each image alone.
        return True
    for outputs in after_dark, after_harsh, before_harsh:
        if _gap(alone, outputs) > tolerance:
            return True
    effect = _finest_gap(after_dark, after_harsh)
    if effect <= SAME_KERNELS:
        return False
    # Some of a GPU's kernels add their numbers in another order each time.
    return effect > ABOVE_NOISE * _finest_gap(after_dark, run([dark, sample])[1])


def _gap(one: Array, other: Array) -> float:
    """The largest difference between two outputs, over the first's largest."""
    if one.shape != other.shape or not np.array_equal(np.isfinite(one), np.isfinite(other)):
        return np.inf
    one, other = one[np.isfinite(one)], other[np.isfinite(other)]
    return float(np.abs(one - other).max(initial=0) / np.abs(one).max(initial=1e-30))


def _finest_gap(one: Array, other: Array) -> float:
    """The gap, or that of the logarithms if it is larger. A confident softmax shows a change only in those."""
    gap = _gap(one, other)
    if all(outputs.min() >= 0 and np.isclose(outputs.sum(), 1, atol=0.01) for outputs in (one, other)):
        return max(gap, _gap(np.log(one + 1e-30), np.log(other + 1e-30)))
    return gap


def _generator_states() -> list[bytes]:
    states = [torch.get_rng_state()]
    if torch.cuda.is_initialized():
        states.append(torch.cuda.get_rng_state())
    others = pickle.dumps((random.getstate(), np.random.get_state()))
    return [others, *(state.numpy().tobytes() for state in states)]
