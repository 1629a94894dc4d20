"""Tells an input that breaks the model from a worker that broke by itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf

from gcc_ray.errors import InputFailedError
from gcc_ray.scheduling.records import Worker

# Workers that must each fail on an input, and on nothing else, before the input is given up.
ACCUSERS = 3
# Seconds that Ray may take to report a process's death.
NOTICING = 1.5


@dataclass
class Suspicion:
    """The failures in which an input had a part. From the first on, it is only ever tried alone."""

    since: float = -inf
    deaths: int = 0
    accusers: dict[Worker, str] = field(default_factory=dict)

    def may_try(self, worker: Worker) -> bool:
        """Only a worker that has worked since: a failure there cannot be an older one, found late."""
        return worker.worked_at >= self.since and worker not in self.accusers


def endangers(suspicion: Suspicion | None, late: Mapping[Worker, float], now: float) -> bool:
    """Whether an input should be kept from the last worker, given since when its other calls are `late`.

    It should if two workers died of it, or may have done so without Ray having noticed yet.
    """
    unexplained = sum(now < since + NOTICING for since in late.values())
    return (suspicion.deaths if suspicion else 0) + unexplained >= 2


class Blacklist:
    """Inputs that killed a worker when tried alone, so that sending one again kills no more."""

    def __init__(self, seconds: float = 600, size: int = 1000) -> None:
        self._seconds, self._size = seconds, size
        self._entries: dict[bytes, tuple[InputFailedError, float]] = {}

    def add(self, key: bytes, error: InputFailedError, now: float) -> None:
        self._entries[key] = error, now + self._seconds
        if len(self._entries) > self._size:
            del self._entries[next(iter(self._entries))]

    def get(self, key: bytes, now: float) -> InputFailedError | None:
        error, until = self._entries.get(key, (None, -inf))
        return error if now < until else None
