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
# The shares of requests that show a shortage, and the fewest requests that do.
TOLERATED, MIN_REQUESTS = {"refused": 0.01, "late": 0.01, "recovered": 0.05}, 3
# A shortage is remembered for so many times `scale_down_s`. Otherwise the pool would shrink right back into it.
SHORTAGE_COOLDOWN = 6
SYMPTOMS = {"refused": "were refused", "late": "were late", "recovered": "got recovered answers"}


@dataclass(frozen=True)
class Bounds:
    """The limits on a pool's size. A worker is removed once it has not been needed for `scale_down_s`."""

    least: int
    most: int
    scale_down_s: float


class Target(NamedTuple):
    size: int
    reason: str


class Shortage(NamedTuple):
    """A time when the pool was too small: at this `load`, counted in busy workers, it needed `size` workers."""

    until: float
    load: float
    size: int


class Autoscaler:
    def __init__(self, bounds: Bounds, now: float, inherited: Target | None = None) -> None:
        self._bounds, self._floor = bounds, Target(bounds.least, "that is the least that it may have")
        self._window: deque[tuple[float, Mapping[str, float], int]] = deque()
        self._shortages: list[Shortage] = []
        self._needs = deque([(now, inherited or self._floor)])  # Each is later and lower than the one before.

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
        return Target(min(size, self._bounds.most), reason) if size > self._bounds.least else self._floor

    def _need(self, now: float) -> Target:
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
    return next(word for word in (*TOLERATED, "load", "least") if word in reason) if reason else "fixed"


def surplus(nodes: Mapping[int, str], size: int, head: str) -> list[int]:
    """Chooses the workers to remove, given each worker's node.

    Those on the node with the fewest go first, so that it is emptied and can be released. The head can never be
    released.
    """
    counts = Counter(nodes.values())
    order = sorted(nodes, key=lambda n: (nodes[n] == head, counts[nodes[n]], nodes[n], -n))
    return order[: max(len(nodes) - size, 0)]
