"""Learns from traffic, without labels, how often a recovered answer has the exact answer's top class."""

from collections import deque

import numpy as np

from gcc_ray.codes.base import Array, distribution

# Samples before it predicts, and before it looks at only one input of each round.
ENOUGH, PLENTY = 100, 500
REFIT_EVERY = 25


class Audit:
    """A logistic regression of agreement on how decided the recovered answer is, over a sliding window."""

    def __init__(self, window: int = 4000) -> None:
        self.samples = 0
        self._rng = np.random.default_rng(0)
        self._features: deque[Array] = deque(maxlen=window)
        self._agreed: deque[bool] = deque(maxlen=window)
        self._weights: Array | None = None

    @property
    def learning(self) -> bool:
        return self._weights is None

    @property
    def agreement(self) -> float | None:
        return None if self.learning else float(np.mean(self._agreed))

    def sample(self, k: int) -> list[int]:
        """Which of a round's k inputs to look at. Each takes a decoding, which other requests wait for."""
        return list(range(k)) if self.samples < PLENTY else [int(self._rng.integers(k))]

    def observe(self, recovered: Array, exact: Array) -> None:
        self._features.append(_features(recovered))
        self._agreed.append(bool(recovered.argmax() == exact.argmax()))
        self.samples += 1
        if self.samples >= ENOUGH and self.samples % max(REFIT_EVERY, len(self._agreed) // 500 * 50) == 0:
            self._weights = _fit(np.array(self._features), np.array(self._agreed))

    def expected_agreement(self, recovered: Array) -> float | None:
        return None if self._weights is None else float(_logistic(_features(recovered) @ self._weights))


def _features(recovered: Array) -> Array:
    """A constant, the gap between the two best log-probabilities, and the best probability."""
    second, best = np.partition(np.append(distribution(recovered), 1e-30), -2)[-2:]
    return np.array([1.0, min(np.log(best / second), 8.0), best])


def _logistic(x: Array) -> Array:
    return np.asarray((1 + np.tanh(x / 2)) / 2)


def _fit(features: Array, agreed: Array) -> Array:
    """Newton's method. The ridge keeps the weights finite when every sample agrees."""
    weights, ridge = np.zeros(features.shape[1]), 0.1
    for _ in range(12):
        p = _logistic(features @ weights)
        hessian = (features.T * (p * (1 - p))) @ features + ridge * np.eye(len(weights))
        weights -= np.linalg.solve(hessian, features.T @ (p - agreed) + ridge * weights)
    return weights
