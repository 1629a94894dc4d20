"""A code that can be served, as plain data, and the registry that builds it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gcc_ray.codes.bacc import BACC
from gcc_ray.codes.base import Code
from gcc_ray.codes.calibrated import CalibratedGCC
from gcc_ray.codes.gcc import GCC
from gcc_ray.codes.mosaic import Mosaic
from gcc_ray.codes.replication import Replication, Uncoded
from gcc_ray.codes.scoring import Scoring
from gcc_ray.codes.thumbnails import Thumbnails
from gcc_ray.errors import ConfigError


@dataclass(frozen=True)
class CodeSpec:
    """A code's name and settings. Only the mosaic code has a `layout`, and only GCC has the fields after that."""

    name: str
    k: int
    n: int
    layout: str = "auto"
    points: str | tuple[list[float], list[float]] = "chebyshev"
    lambda_enc: float = 0.0
    lambda_dec: float = 0.0
    gram: list[list[float]] | None = None

    def build(self, any_size: bool, scoring: Scoring = Scoring.SOFTMAX) -> Code:
        """Makes the code. `any_size` is whether the model takes smaller images."""
        if self.name not in REGISTRY:
            raise ConfigError(f"{self.name!r} is no code; choose one of {', '.join(REGISTRY)}")
        return REGISTRY[self.name](self, any_size, scoring)


def _gcc(spec: CodeSpec, any_size: bool, scoring: Scoring) -> Code:
    arguments = spec.k, spec.n, spec.points, spec.lambda_enc, spec.lambda_dec
    return GCC(*arguments) if spec.gram is None else CalibratedGCC(*arguments, gram=np.array(spec.gram))


def _mosaic(spec: CodeSpec, any_size: bool, scoring: Scoring) -> Code:
    match spec.layout:
        case "thumbnails" | "auto" if any_size:
            return Thumbnails(spec.k, spec.n)
        case "strips" | "auto":
            return Mosaic(spec.k, spec.n, "strips", scoring)
        case "squeezed":
            return Mosaic(spec.k, spec.n, "squeezed", scoring)
        case "thumbnails":
            raise ConfigError("thumbnails need a model that takes smaller images; use --layout strips")
    raise ConfigError(f"{spec.layout!r} is no layout; choose auto, thumbnails, strips or squeezed")


REGISTRY: dict[str, Callable[[CodeSpec, bool, Scoring], Code]] = {
    "mosaic": _mosaic,
    "gcc": _gcc,
    "bacc": lambda spec, *_: BACC(spec.k, spec.n),
    "replication": lambda spec, *_: Replication(spec.k, spec.n),
    "uncoded": lambda spec, *_: Uncoded(spec.k),
}
