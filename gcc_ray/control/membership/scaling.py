"""Follows the size of a model's pool over time."""

from collections import Counter, deque
from collections.abc import Mapping
from time import monotonic

from gcc_ray.autoscaling.autoscaler import Autoscaler, Bounds, Target

# Seconds between the autoscaler's decisions.
PERIOD = 1.0
# Seconds for which a worker that the cluster no longer has room for counts as lost.
MISSED_FOR = 3600.0


class Scaling:
    """Holds the `target` size of a pool that follows the load. The leader decides it, and the other cells follow."""

    def __init__(self, bounds: Bounds, size: int) -> None:
        self.target = bounds.floor
        self._bounds, self._decided_at = bounds, 0.0
        self._autoscaler: Autoscaler | None = None
        self._totals: Mapping[str, Mapping[str, float]] = {}
        self.start_from(size)

    def start_from(self, size: int) -> None:
        """Raises the target to a size that the pool had before."""
        if size > self.target.size:
            self.follow(Target(size, "the load needed that many before the last change"))

    def follow(self, target: Target) -> None:
        """Adopts another cell's target, as far as it is within the bounds."""
        size = min(max(target.size, self._bounds.least), self._bounds.most)
        self.target, self._autoscaler = Target(size, target.reason), None

    def decide(self, totals: Mapping[str, Mapping[str, float]], ready: int) -> None:
        """Sets the target, from the `totals` of each cell's meter and the number of workers that are `ready`."""
        now = monotonic()
        if now < self._decided_at + PERIOD:
            return
        if not self._autoscaler:
            self._autoscaler, self._totals = Autoscaler(self._bounds, now, self.target), totals
        usage = Counter[str]()
        for cell, counted in totals.items():
            before = self._totals.get(cell, counted)
            usage.update({name: total - before.get(name, 0) for name, total in counted.items()})
        self.target = self._autoscaler.decide(now, usage, ready)
        self._totals, self._decided_at = totals, now


class Losses:
    """Counts the workers that the cluster had room for lately, and has no room for now."""

    def __init__(self) -> None:
        self._peaks: deque[tuple[float, int]] = deque()  # Each is later and lower than the one before.

    def note(self, size: int, now: float) -> None:
        while self._peaks and self._peaks[-1][1] <= size:
            self._peaks.pop()
        self._peaks.append((now, size))
        while self._peaks[0][0] < now - MISSED_FOR:
            self._peaks.popleft()

    @property
    def count(self) -> int:
        return self._peaks[0][1] - self._peaks[-1][1] if self._peaks else 0
