"""Reads out one row of numbers for each image: its scores, or its vector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import nan
from typing import Any

import torch

from gcc_ray.codes.base import Array
from gcc_ray.codes.scoring import Scoring
from gcc_ray.models.runner.output_choice import OutputChoice
from gcc_ray.models.runner.readout import Readout

ACTIVATIONS: dict[Scoring, Callable[[torch.Tensor], torch.Tensor]] = {
    Scoring.SOFTMAX: partial(torch.softmax, dim=1),
    Scoring.SIGMOID: torch.sigmoid,
    Scoring.NONE: torch.clone,
}


@dataclass(frozen=True)
class Rows(Readout):
    """Picks one of the network's tensors, and applies an activation to it on the device.

    Rows go to the coordinator as they are, since the codes and the audit compute with them.
    """

    choice: OutputChoice
    activation: Scoring = Scoring.NONE
    half: bool = False

    def __call__(self, returned: Any, images: int) -> Sequence[Array]:
        rows = self.choice(returned, images).float()
        if self.half:  # A sigmoid would turn an infinite logit into a score that looks sound.
            rows = rows.masked_fill(~rows.isfinite().all(1, keepdim=True), nan)
        return list(ACTIVATIONS[self.activation](rows).cpu().numpy())

    def in_half(self) -> "Rows":
        return replace(self, half=True)


def choice_of(readout: Readout) -> OutputChoice:
    """What picks the scores or the vectors, of a model that is known to give those."""
    assert isinstance(readout, Rows)
    return readout.choice
