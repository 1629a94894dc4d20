"""Lagrange Coded Computing (Yu et al.), which is exact for polynomials."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gcc_ray.codes.base import Array, Indices, Mask
from gcc_ray.codes.numerics.linear import LinearCode
from gcc_ray.codes.numerics.points import chebyshev
from gcc_ray.errors import ConfigError


@dataclass(frozen=True, eq=False)
class LCC(LinearCode):
    """Lagrange coding of k inputs into n shards.

    The encoder is the polynomial through the inputs, so for an `f` of this `degree` the outputs lie on a polynomial
    too. `threshold` survivors determine it. With fewer, the polynomial through them can be far off, and the inputs
    count as missing.
    """

    degree: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.degree < 1:
            raise ConfigError(f"degree must be at least 1, not {self.degree}")

    @property
    def threshold(self) -> int:
        return self.degree * (self.k - 1) + 1

    @cached_property
    def encoding_matrix(self) -> Array:
        return _polynomial(*chebyshev(self.k, self.n), self.k - 1)

    def decoding_matrix(self, survivors: Indices) -> Array:
        alpha, beta = chebyshev(self.k, self.n)
        return _polynomial(beta[survivors], alpha, min(self.threshold, len(survivors)) - 1)

    def missing(self, survivors: Iterable[int]) -> Mask:
        shards = list(survivors)
        return np.isin(np.arange(self.k), self.sources[shards], invert=True) & (len(shards) < self.threshold)

    def _resized(self, k: int, n: int) -> "LCC":
        # The threshold does not shrink in proportion to k: keep the number of stragglers that is borne.
        return LCC(k, max(n, self.n - self.degree * (self.k - k)), self.degree)


def _polynomial(knots: Array, at: Array, degree: int) -> Array:
    """The matrix (len(at), len(knots)) that fits and evaluates a polynomial by least squares.

    It uses Chebyshev's basis, which is well conditioned.
    """
    return np.asarray(chebvander(at, degree) @ np.linalg.pinv(chebvander(knots, degree)))
