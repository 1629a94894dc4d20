"""What the rest of the service needs to know of a model."""

from dataclasses import dataclass

from gcc_ray.images.preprocessing import Preprocessing


@dataclass(frozen=True)
class ModelCard:
    labels: tuple[str, ...]
    preprocessing: Preprocessing
    any_size: bool
