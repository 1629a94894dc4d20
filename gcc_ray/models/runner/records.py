"""Reads out all of a network's tensors, as one record for each image."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import nan
from typing import Any

import numpy as np
import torch

from gcc_ray.codes.base import Array
from gcc_ray.errors import ModelError
from gcc_ray.models.model import Model
from gcc_ray.models.runner.answering import answer
from gcc_ray.models.runner.output_choice import named_tensors
from gcc_ray.models.runner.readout import Readout
from gcc_ray.outputs.answer import Question
from gcc_ray.outputs.named import Named, record_of

# What stands for the output of an image on which the network has overflowed.
OVERFLOWED = np.array([nan])


@dataclass(frozen=True)
class Records(Readout):
    """Gives a `Model`'s named tensors, and makes its answers of them.

    - `finite`: whether the model gives only finite numbers for the probe. NaN is then a failure, and in `half`
      precision so is infinity.
    """

    model: Model
    kind: Named
    finite: bool = False
    half: bool = False

    def __call__(self, returned: Any, images: int) -> Sequence[Array]:
        return [
            OVERFLOWED if self._overflowed(tensors) else record_of(tensors)
            for tensors in _by_image(returned, images)
        ]

    def numbers(self, output: Array) -> Array:
        return self.kind.fingerprint(output)

    def answer(self, output: Array, pixels: Array, question: Question) -> Array:
        return answer(self.model, self.kind, output, pixels, question)

    def in_half(self) -> "Records":
        return replace(self, half=True)

    def _overflowed(self, tensors: Mapping[str, Array]) -> bool:
        if not self.finite:
            return False
        floats = [tensor for tensor in tensors.values() if tensor.dtype.kind == "f"]
        if self.half:
            return not all(np.isfinite(tensor).all() for tensor in floats)
        return any(np.isnan(tensor).any() for tensor in floats)


def _by_image(output: Any, images: int) -> list[dict[str, Array]]:
    """Splits what a network returns. torchvision's detectors give a dictionary for each image themselves."""
    if (
        isinstance(output, list)
        and len(output) == images
        and all(isinstance(each, Mapping) for each in output)
    ):
        return [_arrays(each) for each in output]
    arrays = _arrays(output)
    for name, array in arrays.items():
        if array.shape[:1] != (images,):
            raise ModelError(
                f"each output must have the batch first, and for {images} images {name} has the shape {array.shape}"
            )
    return [{name: np.asarray(array[at]) for name, array in arrays.items()} for at in range(images)]


def _arrays(output: Any) -> dict[str, Array]:
    return {
        name: (tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor).cpu().numpy()
        for name, tensor in named_tensors(output).items()
    }
