"""Learns from traffic, without labels, how often each read's answer agrees with the exact one."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from itertools import islice

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.outputs.base import Answer, Output

WINDOW, REFIT_EVERY = 1000, 20
# The samples in which a sudden change shows.
RECENT = 30
# How firmly the shared weights are held to zero, and a read's own to the shared ones.
SHARED_RIDGE, OWN_RIDGE = 0.1, 2.0


class Audit:
    """Logistic regressions of agreement on how decided the recovered answer is, over sliding windows.

    The reads share one, from which each departs as far as its own samples bear out.
    """

    def __init__(self, output: Output) -> None:
        self.output = output
        self._errors: dict[str, deque[Array]] = defaultdict(lambda: deque(maxlen=RECENT))
        self.samples: Counter[str] = Counter()
        self._seen: dict[str, deque[Array]] = defaultdict(lambda: deque(maxlen=WINDOW))
        self._shared: deque[Array] = deque(maxlen=WINDOW)
        self._fits: dict[str, tuple[Array, float]] = {}

    def agreement(self, read: str) -> float | None:
        return self._fits[read][1] if read in self._fits else None

    def recent(self, read: str) -> list[bool]:
        """Whether each of its last samples agreed, the latest first."""
        return [bool(row[-1]) for row in islice(reversed(self._seen.get(read, ())), RECENT)]

    def expected_agreement(self, read: str, recovered: Array) -> float | None:
        if read not in self._fits:
            return None
        weights, mean = self._fits[read]
        return float(_logistic(self._features(recovered) @ weights)) if len(weights) > 1 else mean

    def answer(self, read: str, recovered: Array) -> Answer:
        return Answer(
            recovered, read, self.expected_agreement(read, recovered), [*self._errors.get(read, ())]
        )

    def observe(self, read: str, recovered: Array, exact: Array) -> None:
        row = np.append(self._features(recovered), self.output.agreement(recovered, exact))
        if (error := self.output.error(recovered, exact)) is not None:
            self._errors[read].append(error)
        self._seen[read].append(row)
        self._shared.append(row)
        self.samples[read] += 1
        in_all, own = self.output.samples_needed
        if self.samples.total() < in_all:
            return
        due = [name for name, count in self.samples.items() if count >= own and name not in self._fits]
        if self.samples[read] % max(REFIT_EVERY, len(self._seen[read]) // 250 * 25) == 0 and read not in due:
            due.append(read)
        if due:
            shared = _fit(self._shared, np.zeros(len(row) - 1), SHARED_RIDGE)
            for name in due:
                agreement = float(np.mean([row[-1] for row in self._seen[name]]))
                self._fits[name] = _fit(self._seen[name], shared, OWN_RIDGE), agreement

    def _features(self, recovered: Array) -> Array:
        return np.array([1.0, *self.output.decidedness(recovered)])


def _logistic(x: Array) -> Array:
    return np.asarray((1 + np.tanh(x / 2)) / 2)


def _fit(rows: Iterable[Array], prior: Array, ridge: float) -> Array:
    """Newton's method. The ridge keeps the weights finite when every sample agrees."""
    table, weights = np.array(rows), np.zeros_like(prior)
    features, agreed = table[:, :-1], table[:, -1]
    for _ in range(10):
        p = _logistic(features @ weights)
        hessian = (features.T * (p * (1 - p))) @ features + ridge * np.eye(len(weights))
        weights -= np.linalg.solve(hessian, features.T @ (p - agreed) + ridge * (weights - prior))
    return weights
