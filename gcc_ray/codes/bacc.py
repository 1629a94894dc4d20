"""Berrut Approximated Coded Computing (Jahani-Nezhad and Maddah-Ali), the paper's main baseline."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from gcc_ray.codes.base import Array, Indices
from gcc_ray.codes.numerics.linear import LinearCode
from gcc_ray.codes.numerics.points import chebyshev


@dataclass(frozen=True, eq=False)
class BACC(LinearCode):
    """GCC's steps on Chebyshev points, with Berrut's rational interpolant in place of both splines."""

    @cached_property
    def encoding_matrix(self) -> Array:
        return _berrut(*chebyshev(self.k, self.n))

    def decoding_matrix(self, survivors: Indices) -> Array:
        alpha, beta = chebyshev(self.k, self.n)
        return _berrut(beta[survivors], alpha)


def _berrut(knots: Array, at: Array) -> Array:
    """The matrix (len(at), len(knots)) of Berrut's interpolant.

    Its weights are in proportion to (-1)^i / (t - knots[i]), with i the knot's rank.
    """
    return np.asarray(scipy.interpolate.FloaterHormannInterpolator(knots, np.eye(len(knots)), d=0)(at))
