"""The cubic smoothing spline, as a matrix."""

import numpy as np
import scipy

from gcc_ray.codes.base import Array


def spline_matrix(knots: Array, at: Array, smoothing: float) -> Array:
    """The matrix (len(at), m) that takes values y at m ascending knots to u(at), where u minimises

        mean((u(knots) - y)^2) + smoothing * integral(u''^2).

    With one knot u is a constant. Beyond the outer knots it is a straight line.
    """
    if len(knots) == 1:
        return np.ones((len(at), 1))
    spline = scipy.interpolate.CubicSpline(knots, _fitted(knots, smoothing), bc_type="natural")
    inside = np.clip(at, knots[0], knots[-1])
    return np.asarray(spline(inside) + (at - inside)[:, None] * spline(inside, 1))


def _fitted(knots: Array, smoothing: float) -> Array:
    """The matrix (m, m) from y to u(knots), in Reinsch's form. SciPy's own smoothing spline needs five knots."""
    m = len(knots)
    if m == 2 or smoothing == 0:
        return np.eye(m)
    h = np.diff(knots)
    q = np.diff(np.diff(np.eye(m), axis=0) / h[:, None], axis=0)
    r = (np.diag(2 * (h[:-1] + h[1:])) + np.diag(h[1:-1], 1) + np.diag(h[1:-1], -1)) / 6
    weight = m * smoothing
    system = r + weight * q @ q.T
    # Chebyshev gaps span orders of magnitude; scaling to a unit diagonal keeps the system well posed.
    scale = 1 / np.sqrt(np.diag(system))[:, None]
    curvature = scale * scipy.linalg.solve(scale * system * scale.T, scale * q, assume_a="sym")
    return np.asarray(np.eye(m) - weight * q.T @ curvature)
