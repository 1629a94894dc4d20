"""Finds out what a model's outputs are: logits, or scores already."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch.utils._python_dispatch import TorchDispatchMode

from gcc_ray.codes.base import Array
from gcc_ray.codes.scoring import Scoring
from gcc_ray.errors import ModelError

# The operations that make scores of logits.
SQUASHING = re.compile(r"sigmoid|softmax|^exp_?$")
# The operations whose outputs can have any size again.
MIXING = re.compile(r"linear|mm|matmul|conv|einsum")


def choose_activation(
    asked: str, outputs: Callable[[Array], Array], sample: Array, first: Array, operations: Sequence[str]
) -> tuple[Scoring, Scoring]:
    """Chooses what to apply to a model's outputs. Gives that, and what the scores then mean.

    `outputs` runs the model on one image, and gave `first` for the sample. `operations` are an ONNX graph's.
    """
    if asked not in ("auto", *Scoring):
        raise ModelError(f"{asked!r} is no activation; choose auto, {', '.join(Scoring)}")
    if asked == Scoring.SOFTMAX and len(first) == 1:
        raise ModelError("a softmax of the model's one output would always be 1; use --activation sigmoid")
    if asked in (Scoring.SOFTMAX, Scoring.SIGMOID):
        return Scoring(asked), Scoring(asked)
    if first.min() >= 0 and 0 < first.max() <= 1:
        rows = np.array([first, *map(outputs, (sample * 0, sample * 0 + 255, 255 * (sample % 2)))])
        if rows.min() >= 0 and rows.max() <= 1:
            if len(first) > 1 and np.allclose(rows.sum(axis=1), 1, atol=0.01) and _sums_by_design(rows):
                return Scoring.NONE, Scoring.SOFTMAX
            # Small logits can be within these bounds by chance.
            if _ends_squashed(operations or _operations(lambda: outputs(sample))):
                return Scoring.NONE, Scoring.SIGMOID
    if asked == Scoring.NONE:
        return Scoring.NONE, Scoring.NONE
    usual = Scoring.SOFTMAX if len(first) > 1 else Scoring.SIGMOID
    return usual, usual


def _sums_by_design(rows: Array) -> bool:
    """Whether the rows sum to 1 within float32's rounding, or are in half precision, which explains a larger error."""
    half = np.array_equal(rows, rows.astype(np.float16)) or not (rows.view(np.uint32) & 0xFFFF).any()
    return half or bool(np.allclose(rows.sum(axis=1), 1, atol=1e-4))


def _ends_squashed(operations: Sequence[str]) -> bool:
    telling = (name for name in reversed(operations) if SQUASHING.search(name) or MIXING.search(name))
    return bool(SQUASHING.search(next(telling, "")))


def _operations(run: Callable[[], object]) -> list[str]:
    """The names of the operations that a run makes, in order. It sees into scripted and exported models too."""
    names: list[str] = []

    class Noting(TorchDispatchMode):
        def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            names.append(function.__name__.partition(".")[0])
            return function(*args, **(kwargs or {}))

    with Noting():  # type: ignore[no-untyped-call]
        run()
    return names
