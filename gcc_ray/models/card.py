"""What the rest of the service needs to know of a model."""

from dataclasses import dataclass

from gcc_ray.codes.scoring import Scoring
from gcc_ray.images.preprocessing import Preprocessing


@dataclass(frozen=True)
class ModelCard:
    """`activation` is what is applied to the outputs, and `scoring` is what they then mean.

    `notes` tell the operator what was chosen for them. Another replica's logits may differ from this one's
    by `tolerance` times the largest.
    """

    labels: tuple[str, ...]
    preprocessing: Preprocessing
    any_size: bool
    activation: Scoring = Scoring.SOFTMAX
    scoring: Scoring = Scoring.SOFTMAX
    notes: tuple[str, ...] = ()
    tolerance: float = 1e-3

    def __str__(self) -> str:
        outputs = f"{len(self.labels)} output{'s' * (len(self.labels) > 1)}"
        return "; ".join(
            [f"{outputs}, with --activation {self.activation} {self.preprocessing}", *self.notes]
        )
