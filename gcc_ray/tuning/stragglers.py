"""Models of which shards are lost."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np

from gcc_ray.codes.base import Indices
from gcc_ray.errors import ConfigError

Loss = Callable[[Indices], float]


class Stragglers(ABC):
    @abstractmethod
    def survivors(self, n: int, rng: np.random.Generator, loss: Loss, draws: int) -> list[Indices]:
        """The sets of survivors among n shards to average over. Only an adversary looks at the `loss`."""

    def describe(self, n: int) -> str:
        return str(self)


@dataclass(frozen=True)
class _Fixed(Stragglers):
    s: int

    def __post_init__(self) -> None:
        if self.s < 0:
            raise ConfigError(f"the number of stragglers must be at least 0, not {self.s}")

    def __str__(self) -> str:
        return f"{type(self).__name__.lower()}:{self.s}"

    def _shards(self, n: int) -> Indices:
        if self.s >= n:
            raise ConfigError(f"{self.s} stragglers leave none of {n} shards; raise the redundancy")
        return np.arange(n)

    def _runs(self, n: int) -> list[Indices]:
        return [np.delete(self._shards(n), slice(i, i + self.s)) for i in range(max(n - self.s, 0) + 1)]


class Random(_Fixed):
    """Loses S shards, drawn uniformly."""

    def survivors(self, n: int, rng: np.random.Generator, loss: Loss, draws: int) -> list[Indices]:
        return [np.sort(rng.permutation(self._shards(n))[self.s :]) for _ in range(draws)]


class Consecutive(_Fixed):
    """Loses a run of S shards, in every position."""

    def survivors(self, n: int, rng: np.random.Generator, loss: Loss, draws: int) -> list[Indices]:
        return self._runs(n)


@dataclass(frozen=True)
class Worst(_Fixed):
    """Loses the S shards whose loss hurts most.

    Beyond `limit` sets the search is partial, so its result is a lower bound: it tries every run of S, and losing
    the worst shard S times over.
    """

    limit: int = 1000

    def exhaustive(self, n: int) -> bool:
        return comb(n, self.s) <= self.limit

    def describe(self, n: int) -> str:
        return str(self) if self.exhaustive(n) else f"{self} (a lower bound)"

    def survivors(self, n: int, rng: np.random.Generator, loss: Loss, draws: int) -> list[Indices]:
        shards = self._shards(n)
        if self.exhaustive(n):
            return [max((np.delete(shards, list(lost)) for lost in combinations(range(n), self.s)), key=loss)]
        for _ in range(self.s):
            shards = max((np.delete(shards, i) for i in range(len(shards))), key=loss)
        return [max([shards, *self._runs(n)], key=loss)]


@dataclass(frozen=True)
class Independent(Stragglers):
    """Loses each shard with probability p. A draw may leave no survivor."""

    p: float

    def __post_init__(self) -> None:
        if not 0 <= self.p < 1:
            raise ConfigError(f"the probability of straggling must be at least 0 and below 1, not {self.p}")

    def __str__(self) -> str:
        return f"independent:{self.p:g}"

    def strikes(self, rng: np.random.Generator) -> bool:
        return rng.random() < self.p

    def survivors(self, n: int, rng: np.random.Generator, loss: Loss, draws: int) -> list[Indices]:
        return [np.flatnonzero([not self.strikes(rng) for _ in range(n)]) for _ in range(draws)]


def parse_stragglers(text: str) -> Stragglers:
    kind, _, amount = text.partition(":")
    try:
        if kind == "independent":
            return Independent(float(amount))
        return {"random": Random, "consecutive": Consecutive, "worst": Worst}[kind](int(amount))
    except ConfigError:
        raise
    except (KeyError, ValueError):
        raise ConfigError(f"{text!r} must be random:S, consecutive:S, worst:S or independent:P") from None
