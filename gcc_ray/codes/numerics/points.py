"""Design points: the inputs sit at `alpha` (k,), and the shards are read at `beta` (n,)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gcc_ray.codes.base import Array
from gcc_ray.errors import ConfigError

Points = str | tuple[ArrayLike, ArrayLike]


def chebyshev(k: int, n: int) -> tuple[Array, Array]:
    """The paper's design points: Chebyshev's of the first kind for `alpha`, and of the second for `beta`."""
    # As sines, so that the points are symmetric and the middle one is exactly zero.
    alpha = np.sin(np.pi / 2 * (np.arange(1 - k, k, 2) / k))
    return alpha, np.sin(np.pi / 2 * (np.arange(1 - n, n, 2) / max(n - 1, 1)))


def equidistant(k: int, n: int) -> tuple[Array, Array]:
    return np.arange(1 - k, k, 2) / k, np.arange(1 - n, n, 2) / max(n - 1, 1)


def systematic(k: int, n: int) -> tuple[Array, Array]:
    """Design points with `alpha` among `beta`.

    Spares fill every second gap first, so that each input soon has one nearby.
    """
    alpha = equidistant(k, n)[0]
    ends = np.append(alpha, 1.0)
    gaps = [*range(0, k - 1, 2), *reversed(range(1, k - 1, 2))] or [0]
    counts = np.bincount(np.resize(gaps, n - k), minlength=k)
    spares = [np.linspace(ends[i], ends[i + 1], count + 2)[1:-1] for i, count in enumerate(counts)]
    return alpha, np.sort(np.concatenate([alpha, *spares]))


NAMED: dict[str, Callable[[int, int], tuple[Array, Array]]] = {
    "chebyshev": chebyshev,
    "equidistant": equidistant,
    "systematic": systematic,
}


def design(points: Points, k: int, n: int) -> tuple[Array, Array]:
    if isinstance(points, str) and points in NAMED:
        return NAMED[points](k, n)
    if isinstance(points, str) or len(points) != 2:
        raise ConfigError(f"points must be {', '.join(NAMED)} or a pair (alpha, beta), not {points!r}")
    alpha, beta = (np.array(given, float) for given in points)
    for name, given, size in ("alpha", alpha, k), ("beta", beta, n):
        if given.shape != (size,) or not np.isfinite(given).all() or (np.diff(given) <= 0).any():
            raise ConfigError(
                f"{name} must be {size} finite, strictly ascending numbers, not {given.tolist()}"
            )
    return alpha, beta
