"""General Coded Computing: the paper's Algorithm 1."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from gcc_ray.codes.base import Array, Indices
from gcc_ray.codes.numerics.kernel import kernel_matrix
from gcc_ray.codes.numerics.linear import LinearCode
from gcc_ray.codes.numerics.points import Points, design
from gcc_ray.codes.numerics.spline import spline_matrix
from gcc_ray.errors import ConfigError


@dataclass(frozen=True, eq=False)
class GCC(LinearCode):
    """Fits a spline through the inputs at `alpha` and reads the shards off it at `beta`.

    Decoding fits a second spline through the surviving outputs at their `beta`, and reads it at `alpha`.

    Each fit minimises the mean squared residual plus lambda times the integral of u''^2. With `encoder="kernel"`,
    `lambda_enc` is the paper's Gamma. With `points="systematic"` the inputs themselves are shards, and the lambdas
    shape only the spares and what is recovered from them.
    """

    points: Points = "chebyshev"
    lambda_enc: float = 0.0
    lambda_dec: float = 0.0
    encoder: Literal["spline", "kernel"] = "spline"
    alpha: Array = field(init=False, repr=False)
    beta: Array = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in ("lambda_enc", self.lambda_enc), ("lambda_dec", self.lambda_dec):
            if not 0 <= value < np.inf:
                raise ConfigError(f"{name} must be finite and at least 0, not {value}")
        if self.encoder not in ("spline", "kernel"):
            raise ConfigError(f"encoder must be 'spline' or 'kernel', not {self.encoder!r}")
        alpha, beta = design(self.points, self.k, self.n)
        if self.encoder == "kernel" and max(np.abs(alpha).max(), np.abs(beta).max()) > 1:
            raise ConfigError("the kernel encoder needs points from -1 to 1")
        object.__setattr__(self, "alpha", alpha)
        object.__setattr__(self, "beta", beta)

    @cached_property
    def encoding_matrix(self) -> Array:
        """The matrix (n, k) from inputs to shards.

        The kernel encoder has no fixed one, so there it is that of Gamma = 0.
        """
        if self.encoder == "kernel":
            return kernel_matrix(self.alpha, self.beta, np.zeros(self.k), 0)
        return spline_matrix(self.alpha, self.beta, self.lambda_enc)

    def decoding_matrix(self, survivors: Indices) -> Array:
        return spline_matrix(self.beta[survivors], self.alpha, self.lambda_dec)

    @cached_property
    def sources(self) -> Indices:
        if self.k == 1 and self.encoder == "spline":
            return np.zeros(self.n, np.intp)
        meets = np.abs(self.beta[:, None] - self.alpha) < 1e-14
        # Where the points meet by chance, smoothing still applies to them, as it does in the paper.
        unsmoothed = self.lambda_enc == self.lambda_dec == 0
        kept = unsmoothed or (isinstance(self.points, str) and self.points == "systematic")
        return np.where(meets.any(axis=1) & kept, meets.argmax(axis=1), -1)

    def _encoder_for(self, inputs: Array) -> Array:
        if self.encoder == "kernel":
            return kernel_matrix(self.alpha, self.beta, inputs, self.lambda_enc)
        return self.encoding_matrix

    def _resized(self, k: int, n: int) -> Self:
        return replace(self, k=k, n=n, points=self.points if isinstance(self.points, str) else "chebyshev")
