"""The loads of each measure, and the order of the turns."""

from collections.abc import Sequence
from itertools import product

from benchmarks.race.points import Load, Point
from benchmarks.race.results import REFERENCE, peak
from benchmarks.race.turns import Turns

# The measures in their order, each with its usual number of rounds.
ROUNDS = {"light": 3, "saturated": 3, "on-time": 2, "overload": 3}
# Requests a second that seldom meet one another.
LIGHT = 25
# The deadline is so far off that no read shrinks for it.
SATURATED = Load("saturated", 10_000)
# Shares of the reference's saturated rate. A rate above `LARGEST_SHARE` is in requests a second.
SHARES, LARGEST_SHARE = (0.2, 0.6, 0.8, 1.1), 2
# A contestant with fewer on time than this is offered no higher rate in that round.
HOPELESS = 0.5
# The multiple of the first contestant's saturated rate that all are offered, and the deadline there.
OVERLOAD, OVERLOAD_DEADLINE_MS = 1.5, 100


class Race:
    """Contestants alternate at each load, so that the machine's drift falls on all alike."""

    def __init__(self, turns: Turns, names: Sequence[str], rounds: int | None, deadline_ms: float) -> None:
        self._turns, self._names, self._rounds, self._deadline_ms = turns, names, rounds, deadline_ms
        self.points: list[Point] = []

    def light(self) -> None:
        self._alternate(Load("light", self._deadline_ms, LIGHT), self._names)

    def saturated(self) -> None:
        self._alternate(SATURATED, self._names)

    def on_time(self, faults: Sequence[str], rates: Sequence[float]) -> None:
        rates = sorted(rate if rate > LARGEST_SHARE else rate * self._peak(REFERENCE) for rate in rates)
        for round, fault in product(self._rounds_of("on-time"), faults):
            names = self._names
            for rate in rates:
                load = Load("on-time", self._deadline_ms, rate, fault)
                names = [name for name in names if self._take(name, load, round).on_time >= HOPELESS]

    def overload(self) -> None:
        rate = OVERLOAD * self._peak(self._names[0])
        self._alternate(Load("overload", OVERLOAD_DEADLINE_MS, rate), self._names)

    def _peak(self, name: str) -> float:
        """Measures it if this run has not."""
        if not any((point.contestant, point.load) == (name, SATURATED) for point in self.points):
            self._alternate(SATURATED, [name])
        return peak(self.points, name)

    def _alternate(self, load: Load, names: Sequence[str]) -> None:
        for round, name in product(self._rounds_of(load.measure), names):
            self._take(name, load, round)

    def _rounds_of(self, measure: str) -> range:
        return range(self._rounds or ROUNDS[measure])

    def _take(self, name: str, load: Load, round: int) -> Point:
        self.points.append(point := self._turns.take(name, load, round))
        print(point, flush=True)
        return point
