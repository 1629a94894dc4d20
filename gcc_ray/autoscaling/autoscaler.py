"""Sizes the pool by the most that the load has needed lately."""

from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

from gcc_ray.timeouts import adjustable

# Seconds of usage that each decision rests on.
WINDOW = adjustable("AUTOSCALER_WINDOW", 10)
# The share of its time for which a worker should be busy, at most.
UTILISATION = 0.8
# For each symptom of a shortage, the share of requests that may have it.
TOLERATED = {"refused": 0.01, "late": 0.01, "recovered": 0.05}
# Fewer requests than this with a symptom show no shortage, whatever their share.
MIN_REQUESTS = 3
# A shortage is remembered for so many times `scale_down_s`. Otherwise the pool would shrink right back into it.
SHORTAGE_COOLDOWN = 6
SYMPTOMS = {"refused": "were refused", "late": "were late", "recovered": "got recovered answers"}


class Target(NamedTuple):
    """The size that a pool should have, and why."""

    size: int
    reason: str


@dataclass(frozen=True)
class Bounds:
    """The limits on a pool's size. A worker is removed once it has not been needed for `scale_down_s`."""

    least: int
    most: int
    scale_down_s: float

    @property
    def floor(self) -> Target:
        return Target(self.least, "that is the least that it may have")


class Shortage(NamedTuple):
    """A time when the pool was too small.

    - `until`: when it is forgotten.
    - `load`: the workers that exact reads would then have kept busy.
    - `size`: the workers that were needed.
    """

    until: float
    load: float
    size: int


class Autoscaler:
    def __init__(self, bounds: Bounds, now: float, inherited: Target | None = None) -> None:
        self._bounds = bounds
        self._window: deque[tuple[float, Mapping[str, float], int]] = deque()
        self._shortages: list[Shortage] = []
        self._needs = deque(
            [(now, inherited or bounds.floor)]
        )  # Each is later and lower than the one before.

    def decide(self, now: float, usage: Mapping[str, float], ready: int) -> Target:
        """Gives the size that the pool should have now.

        `usage` is what the meters have counted since the last call, and `ready` the workers that serve.
        """
        self._window.append((now, usage, ready))
        while self._window[0][0] <= now - WINDOW:
            self._window.popleft()
        need = self._need(now)
        while self._needs and self._needs[-1][1].size < need.size:
            self._needs.pop()
        self._needs.append((now, need))
        while self._needs[0][0] < now - self._bounds.scale_down_s:
            self._needs.popleft()
        size, reason = self._needs[0][1]
        return (
            Target(min(size, self._bounds.most), reason) if size > self._bounds.least else self._bounds.floor
        )

    def _need(self, now: float) -> Target:
        """The size that the latest usage calls for, by its load and by any shortage."""
        usage = Counter[str]()
        for _, counted, _ in self._window:
            usage.update(counted)
        load = usage["work"] / WINDOW
        self._shortages = [shortage for shortage in self._shortages if shortage.until > now]
        learnt = (ceil(s.size * min(load / s.load, 1)) for s in self._shortages)
        size, reason = max([ceil(load / UTILISATION), *learnt]), f"the load kept {load:.1f} workers busy"
        for symptom, tolerated in TOLERATED.items():
            if usage[symptom] >= max(tolerated * usage["requests"], MIN_REQUESTS) and load:
                share = min(usage[symptom] / usage["requests"], 1)
                # It counts from the workers that there were, so it does not climb while nodes are on their way.
                enough = ceil(min(ready for *_, ready in self._window) * (1 + share / 2))
                self._remember(Shortage(now + SHORTAGE_COOLDOWN * self._bounds.scale_down_s, load, enough))
                size, reason = max(size, enough), f"{share:.0%} of requests {SYMPTOMS[symptom]}"
                break
        return Target(min(size, self._bounds.most), reason)

    def _remember(self, new: Shortage) -> None:
        kept = (old for old in self._shortages if old.size > new.size or old.load < new.load)
        self._shortages = [*kept, new]


def reason_label(reason: str | None) -> str:
    """Shortens the reason for a pool's size to one of a few words, for a metric's label."""
    if not reason:
        return "fixed"
    return next(word for word in (*TOLERATED, "load", "least") if word in reason)
