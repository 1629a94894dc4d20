"""Measures the load: a caller's realtime inputs, over those that its share of the pool could read exactly."""

from collections.abc import Callable
from math import exp, inf

from gcc_ray.scheduling.requests import EXACT
from gcc_ray.scheduling.workers.latency import LEAN
from gcc_ray.scheduling.workers.pool import Pool

# The load is averaged over at least so many calls' time.
HORIZON = 30


class Load:
    """The recent load, as an exponential average.

    - `span`: the least seconds that it is averaged over.
    """

    def __init__(self, pool: Pool, share: Callable[[], float]) -> None:
        self.span, self._share = 0.0, share
        self._times, self._availability = pool.times, pool.availability
        self._arrivals, self._arrived_at = 0.0, -inf

    def arrived(self, inputs: int, now: float) -> None:
        self._arrivals, self._arrived_at = self._recent_arrivals(now) + inputs, now

    def at(self, now: float) -> float:
        times, batch = self._times, self._times.batch(EXACT, LEAN)
        capacity = max(len(self._availability), 1) * batch / times.seconds(times.typical, EXACT, batch)
        return self._recent_arrivals(now) / self._horizon / (capacity * self._share())

    @property
    def _horizon(self) -> float:
        return max(HORIZON * self._times.service_time, self.span)

    def _recent_arrivals(self, now: float) -> float:
        return self._arrivals * exp((self._arrived_at - now) / self._horizon)
