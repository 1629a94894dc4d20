"""The paper's nonlinear encoder."""

import numpy as np
import scipy

from gcc_ray.codes.base import Array


def sobolev_kernel(t: Array, s: Array) -> Array:
    """The matrix (len(t), len(s)) of the paper's kernel phi(t, s) = 1 + t s + phi_0(t, s) on (-1, 1)."""
    low, high = np.minimum.outer(t, s), np.maximum.outer(t, s)
    phi_0 = 1 / 3 + (low + high) / 2 + low * high + high * low**2 / 2 - low**3 / 6
    return np.asarray(1 + low * high + phi_0)


def kernel_matrix(alpha: Array, beta: Array, inputs: Array, gamma: float) -> Array:
    """The matrix (n, k) that takes these inputs x to u(beta), where u minimises

        mean(|u(alpha) - x|^2) + gamma * psi(|u|^2),    psi(t) = t + 4 t^2.

    The gradient vanishes at the coefficients Z = (K_alpha + k tau I)^-1 x with tau = gamma (1 + 8 |u|^2).
    That leaves one scalar root to find, which depends on the batch.
    """
    k = len(alpha)
    eigenvalues, basis = np.linalg.eigh(sobolev_kernel(alpha, alpha))
    flat = inputs.reshape(k, -1).astype(np.float64)
    energy = np.einsum("ij,ik,kj->j", basis, flat @ flat.T, basis)

    def wanted(tau: float) -> float:
        return gamma * (1 + 8 * float(np.sum(energy * eigenvalues / (eigenvalues + k * tau) ** 2)))

    tau = 0.0
    if gamma:
        tau = scipy.optimize.brentq(lambda tau: tau - wanted(tau), 0, wanted(0), xtol=1e-300, maxiter=2000)
    return np.asarray(sobolev_kernel(beta, alpha) @ (basis / (eigenvalues + k * tau)) @ basis.T)
