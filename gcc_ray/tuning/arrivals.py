"""When requests arrive: evenly paced, at random, or as they did in a recording."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.errors import ConfigError
from gcc_ray.text import decode_text

# Takes a number of requests, their mean rate and a random generator. Gives their times, in seconds from the first.
Arrivals = Callable[[int, float, np.random.Generator], Array]


def even(count: int, rate: float, rng: np.random.Generator) -> Array:
    return np.arange(count) / rate


def poisson(count: int, rate: float, rng: np.random.Generator) -> Array:
    return _moments(rng.exponential(1, count), rate)


@dataclass(frozen=True, eq=False)
class Recorded:
    """Arrivals that follow a recording, sped up to the rate, and repeated if it has too few requests."""

    gaps: Array

    def __call__(self, count: int, rate: float, rng: np.random.Generator) -> Array:
        return _moments(np.resize(self.gaps, count), rate)

    @classmethod
    def read(cls, path: Path) -> "Recorded":
        """Reads a recording, which has one arrival time on each line, in seconds."""
        try:
            lines = decode_text(path.read_bytes()).splitlines()
        except (OSError, UnicodeError) as error:
            raise ConfigError(f"cannot read the arrivals in {path}: {error}") from None
        moments = []
        for number, line in enumerate(lines, 1):
            try:
                if line.strip():
                    moments.append(float(line))
            except ValueError:
                raise ConfigError(
                    f"line {number} of {path} must be a time in seconds, not {line[:40]!r}"
                ) from None
        if not np.isfinite(moments).all() or len(set(moments)) < 2:
            raise ConfigError(f"{path} must hold at least two different times in seconds, all finite")
        return cls(np.diff(np.sort(moments)))


def parse_arrivals(text: str) -> Arrivals:
    return {"poisson": poisson, "even": even}.get(text) or Recorded.read(Path(text))


def _moments(gaps: Array, rate: float) -> Array:
    """Turns gaps into arrival times, scaled so that this very sample has the rate."""
    moments = np.concatenate([[0], np.cumsum(gaps[:-1])])
    return np.asarray(moments * (len(gaps) - 1) / rate / (moments[-1] or 1))
