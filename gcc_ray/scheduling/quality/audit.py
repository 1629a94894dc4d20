"""Learns from traffic, without labels, how often each read's answer agrees with the exact one."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable
from functools import partial
from itertools import islice
from zlib import crc32

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.outputs import Answer, Output
from gcc_ray.outputs.answer import Judge

# The samples that are kept of each read.
WINDOW = 1000
# The fewest samples between two fits of a read's regression.
REFIT_EVERY = 20
# The latest samples, in which a sudden change shows.
RECENT = 30
# The ridge penalty that holds the weights which all reads share to zero.
SHARED_RIDGE = 0.1
# The ridge penalty that holds a read's own weights to the shared ones.
OWN_RIDGE = 2.0

# Has a judge compare a recovered output with the exact one, and calls back with their agreement, now or later.
Compare = Callable[[Judge, Array, Array, Callable[[float], None]], None]


def at_once(judge: Judge, recovered: Array, exact: Array, then: Callable[[float], None]) -> None:
    then(judge.agreement(recovered, exact))


def checksum(pixels: Array) -> int:
    return crc32(np.ascontiguousarray(pixels).data)


class Audit:
    """Predicts how likely a recovered answer is to agree with the exact one, from how decided it is.

    Each read has a logistic regression on its latest samples. It starts from one that all reads share, and departs
    from that as far as its own samples bear out.

    - `identify`: gives an input's key, since an input that comes again is no new evidence.
    - `tries`: the comparisons of each read, with repeats.
    - `samples`: the comparisons of each read, without repeats.
    """

    def __init__(
        self, output: Output, identify: Callable[[Array], Hashable] = checksum, compare: Compare = at_once
    ) -> None:
        self.output, self.identify, self.compare = output, identify, compare
        self.tries: Counter[str] = Counter()
        self.samples: Counter[str] = Counter()
        self._errors: dict[str, dict[Hashable, Array]] = defaultdict(dict)
        self._seen: dict[str, dict[Hashable, Array]] = defaultdict(dict)
        self._unsure: dict[str, dict[Hashable, Array]] = defaultdict(dict)
        self._unsure_tries: Counter[str] = Counter()
        self._answers: dict[str, deque[Array]] = defaultdict(lambda: deque(maxlen=WINDOW))  # Their features.
        self._shared: dict[Hashable, Array] = {}
        self._fits: dict[str, tuple[Array, float]] = {}
        self._doubts: dict[str, Array] = {}

    def agreement(self, read: str) -> float | None:
        """A read's mean agreement, or None until it has enough samples."""
        return self._fits[read][1] if read in self._fits else None

    def recent(self, read: str) -> list[bool]:
        """Whether each of a read's latest samples agreed, newest first."""
        return [bool(row[-1]) for row in islice(reversed(self._seen[read].values()), RECENT)]

    def disagreement_left(self, read: str, reread: float) -> float:
        """The share of a read's answers that would still disagree, if the least sure `reread` of them were exact."""
        doubts = self._doubts[read]
        return float(np.interp(1 - reread, np.linspace(0, 1, len(doubts)), doubts))

    def expected_agreement(self, read: str, recovered: Array) -> float | None:
        if read not in self._fits:
            return None
        weights, mean = self._fits[read]
        self._answers[read].append(features := self._features(recovered))
        return float(_logistic(features @ weights)) if len(weights) > 1 else mean

    def answer(self, read: str, recovered: Array) -> Answer:
        return Answer(
            recovered, read, self.expected_agreement(read, recovered), [*self._errors[read].values()]
        )

    def observe_unsure(self, read: str, recovered: Array, exact: Array, key: Hashable) -> None:
        """Takes an answer that was picked for being unsure. It counts for the regression, and not for the mean."""
        self.compare(self.output, recovered, exact, partial(self._take_unsure, read, recovered, key))

    def _take_unsure(self, read: str, recovered: Array, key: Hashable, agreement: float) -> None:
        _put(self._unsure[read], key, self._row(recovered, agreement), WINDOW)
        self._unsure_tries[read] += 1
        every = REFIT_EVERY * (1 + len(self._unsure[read]) // 200)
        if read in self._fits and self._unsure_tries[read] % every == 0:
            self._refit([read])

    def observe(self, read: str, recovered: Array, exact: Array, key: Hashable = None) -> None:
        """Takes a sample. If the input with that `key` was sampled before, this one replaces it."""
        key = object() if key is None else key
        self.compare(self.output, recovered, exact, partial(self._take, read, recovered, exact, key))

    def _take(self, read: str, recovered: Array, exact: Array, key: Hashable, agreement: float) -> None:
        row = self._row(recovered, agreement)
        if (error := self.output.error(recovered, exact)) is not None:
            _put(self._errors[read], key, error, RECENT)
        self.tries[read] += 1
        if key not in self._seen[read]:
            self.samples[read] += 1
        _put(self._seen[read], key, row, WINDOW)
        _put(self._shared, (read, key), row, WINDOW)
        in_all, own = self.output.samples_needed
        if self.samples.total() < in_all:
            return
        every = max(REFIT_EVERY, len(self._seen[read]) // 250 * 25)
        known = (name for name, count in self.samples.items() if count >= own)
        if due := [n for n in known if n not in self._fits or (n == read and self.tries[n] % every == 0)]:
            self._refit(due)

    def _refit(self, reads: list[str]) -> None:
        table = np.array([*self._shared.values()])
        shared = _fit(table, np.zeros(table.shape[1] - 1), SHARED_RIDGE)
        for read in reads:
            fair = np.array([*self._seen[read].values()])
            weights = _fit(np.array([*(self._unsure[read] | self._seen[read]).values()]), shared, OWN_RIDGE)
            self._fits[read] = weights, float(fair[:, -1].mean())
            doubts = np.sort(1 - _logistic(np.array([*fair[:, :-1], *self._answers[read]]) @ weights))
            self._doubts[read] = np.append(0, doubts.cumsum() / len(doubts))

    def _row(self, recovered: Array, agreement: float) -> Array:
        return np.append(self._features(recovered), agreement)

    def _features(self, recovered: Array) -> Array:
        return np.array([1.0, *self.output.decidedness(recovered)])


def _put(window: dict[Hashable, Array], key: Hashable, value: Array, most: int) -> None:
    window.pop(key, None)
    window[key] = value
    if len(window) > most:
        del window[next(iter(window))]


def _logistic(x: Array) -> Array:
    return np.asarray((1 + np.tanh(x / 2)) / 2)


def _fit(table: Array, prior: Array, ridge: float) -> Array:
    """Fits a logistic regression by Newton's method. The ridge keeps the weights finite when every sample agrees."""
    weights = np.zeros_like(prior)
    features, agreed = table[:, :-1], table[:, -1]
    for _ in range(10):
        p = _logistic(features @ weights)
        hessian = (features.T * (p * (1 - p))) @ features + ridge * np.eye(len(weights))
        weights -= np.linalg.solve(hessian, features.T @ (p - agreed) + ridge * (weights - prior))
    return weights
