"""Runs the autoscaler in the oldest cell, on the usage of all. The others take its decision from its heartbeat."""

from collections import Counter
from collections.abc import Mapping, Sequence
from time import monotonic

from gcc_ray.autoscaling.autoscaler import Autoscaler, Bounds, Target, surplus

# Seconds between decisions.
PERIOD = 1.0


class Scaling:
    """Holds the target size of a pool that starts at `size`.

    `surplus` has the numbers of the workers that are to go.
    """

    def __init__(self, bounds: Bounds, size: int) -> None:
        self.target = Autoscaler(bounds, 0).decide(0, {}, 0)
        self.surplus: Sequence[int] = ()
        self._bounds, self._decided_at = bounds, 0.0
        self._autoscaler: Autoscaler | None = None
        self._totals: Mapping[str, Mapping[str, float]] = {}
        if size > bounds.least:
            self.follow(Target(size, "the load needed that many before the last change"))

    def follow(self, target: Target, surplus: Sequence[int] = ()) -> None:
        """Adopts another cell's target, as far as it is within the bounds."""
        size = min(max(target.size, self._bounds.least), self._bounds.most)
        self.target, self.surplus, self._autoscaler = Target(size, target.reason), surplus, None

    def lead(
        self, totals: Mapping[str, Mapping[str, float]], nodes: Mapping[int, str], ready: int, head: str
    ) -> None:
        """Decides the target.

        `totals` are those of each cell's meter, and `nodes` has the node of each worker that is staying.
        """
        now = monotonic()
        self.surplus = [number for number in self.surplus if number in nodes]
        if now < self._decided_at + PERIOD:
            return
        if not self._autoscaler:
            self._autoscaler, self._totals = Autoscaler(self._bounds, now, self.target), totals
        usage = Counter[str]()
        for cell, counted in totals.items():
            before = self._totals.get(cell, counted)
            usage.update({name: total - before.get(name, 0) for name, total in counted.items()})
        earlier, self.target = self.target, self._autoscaler.decide(now, usage, ready)
        self._totals, self._decided_at = totals, now
        if self.target.size != earlier.size:
            self.surplus = surplus(nodes, self.target.size, head)
