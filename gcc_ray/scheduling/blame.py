"""Tells an input that breaks the model from a worker that broke by itself."""

from dataclasses import dataclass, field
from math import inf

from gcc_ray.errors import InputFailedError
from gcc_ray.scheduling.records import Worker

# Workers that must each fail on an input, and on nothing else, before the input is given up.
ACCUSERS = 3


@dataclass
class Suspicion:
    """The failures in which an input had a part. From the first on, it is only ever tried alone."""

    since: float = -inf
    deaths: int = 0
    accusers: dict[Worker, str] = field(default_factory=dict)

    def may_try(self, worker: Worker) -> bool:
        """Only a worker that has worked since: a failure there cannot be an older one, found late."""
        return worker.worked_at >= self.since and worker not in self.accusers

    def may_risk(self, serving: int, size: int) -> bool:
        """An input that two workers died of does not get the last one."""
        return self.deaths < 2 or serving > 1 or size == 1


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
