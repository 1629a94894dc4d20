"""Predicts how long a call takes: its trip to the worker and back, and its time on the device."""

from bisect import bisect_left, bisect_right
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from math import log
from statistics import linear_regression, median

from gcc_ray.scheduling.reports import Profile
from gcc_ray.scheduling.requests import EXACT
from gcc_ray.scheduling.state import CallShape, Speed

# A trip's seconds, until they have been measured.
FIRST_TRIP = 0.002
# The *spread* is the 95th percentile of the device's time over its median. This is its value until it is measured.
FIRST_SPREAD = 1.3
WIDEST_SPREAD = 2.0
# A call that takes this many times the expected stays out of the spread, or stragglers would hide one another.
STRAGGLER = 3
# Times within this factor of one another count as the same.
ALIKE = 1.05
# Times beyond this factor of one another count as different.
CLEARLY = 1.12
# The share of an error that one call corrects.
LEARNING_RATE = 0.06
# The largest error that is believed, as the logarithm of a ratio.
LARGEST_ERROR = 0.3
# No input is taken to cost less than this share of a call, so that dividing by it is safe.
CHEAPEST = 0.002
# In a *full* batch, an input takes at most this many times as long as in the best. A deeper one only makes it wait.
FULL = 1.02
# The same for a *lean* batch. With shallower ones, a pool that has a backlog would fall ever further behind.
LEAN = 1.15


@dataclass
class Curve:
    """A read's time for n inputs, over that of one exact read: `floor` for one, and max(floor, a + b n) for more."""

    floor: float = 1.0
    a: float = 0.0
    b: float = 1.0

    def __call__(self, inputs: float) -> float:
        return self.floor if inputs <= 1 else max(self.floor, self.a + self.b * inputs)


class Percentiles:
    """Running percentiles of some times.

    - `median`: the median of the latest few, which follows a change quickly.
    - `high`: the 95th percentile, which needs more samples.
    """

    def __init__(self, median: float, high: float) -> None:
        self.median, self.high = median, high
        self._samples: deque[float] = deque(maxlen=100)
        self._count = 0

    def add(self, sample: float) -> None:
        self._samples.append(sample)
        self._count += 1
        if self._count % 10 == 0:
            self.median = median(islice(reversed(self._samples), 20))
            self.high = max(sorted(self._samples)[(len(self._samples) - 1) * 95 // 100], self.median)


class CallTimes:
    """Predicts how long calls take. All workers share the curves, and each has its own `Speed`.

    - `curves`: each read's curve, by its name.
    - `typical`: the speed of a typical worker.
    - `trip`: the seconds of the messages' way to a worker and back.
    """

    def __init__(self, batch: int) -> None:
        self.curves: dict[str, Curve] = {EXACT: Curve()}
        self.typical = Speed(1.0, deque(maxlen=31))
        self.trip = Percentiles(FIRST_TRIP, 3 * FIRST_TRIP)
        self._spread = Percentiles(1, FIRST_SPREAD)
        self._batch = batch
        self._padded: Sequence[int] = ()
        self._warm_ups: dict[str, dict[int, list[float]]] | None = defaultdict(lambda: defaultdict(list))
        self._batches: dict[tuple[str, float], int] = {}

    @property
    def service_time(self) -> float:
        """The seconds of a typical call with one exact read."""
        return self.trip.median + self.typical.seconds

    def seconds(self, speed: Speed, read: str = EXACT, inputs: float = 1) -> float:
        return self.trip.median + speed.seconds * self._size(read, inputs)

    def inputs(self, speed: Speed, read: str, seconds: float) -> int:
        """The inverse of `seconds`: how many inputs a call of that length can hold."""
        curve, size = self._curve(read), (seconds - self.trip.median) / speed.seconds + 1e-9
        if size < curve.floor:
            return 0
        most = max(1, int(min((size - curve.a) / curve.b, self._batch)))
        return self._padded[bisect_right(self._padded, most) - 1] if self._padded else most

    def room(self, read: str, inputs: int) -> int:
        """The most inputs that fit in a call without making it slower than one with so many `inputs`."""
        seconds = self.trip.median + ALIKE * self.typical.seconds * self._size(read, inputs)
        return max(self.inputs(self.typical, read, seconds), inputs)

    def shallow(self, read: str) -> int:
        """The most inputs that are not worth splitting over two calls, since that would save less than a trip."""
        seconds = self.trip.median + self.seconds(self.typical, read)
        return max(self.inputs(self.typical, read, seconds), self.room(read, 1))

    def batch(self, read: str, cost: float = FULL) -> int:
        """The shallowest batch in which an input takes at most `cost` times as long as in the best."""
        if (read, cost) not in self._batches:
            each = [self.seconds(self.typical, read, n) / n for n in range(1, self._batch + 1)]
            enough = cost * min(each)
            self._batches[read, cost] = next(n for n, seconds in enumerate(each, 1) if seconds <= enough)
        return self._batches[read, cost]

    def work(self, read: str) -> float:
        """The time of a read over that of an exact one, each in a full batch."""
        cheap, exact = (self.seconds(self.typical, r, self.batch(r)) / self.batch(r) for r in (read, EXACT))
        return cheap / exact

    def late(self, expected: float) -> float:
        """The seconds after which a call counts as late: a little above the 95th percentile of healthy calls."""
        spread = min(max(self._spread.high, 1), WIDEST_SPREAD)
        return (expected - self.trip.median) * spread * ALIKE + self.trip.high

    def refresh(self) -> None:
        self._batches.clear()

    def seed(self, profile: Profile) -> Speed:
        """Gives a new worker's speed from its warm-up. Until calls have been timed, warm-ups give the curves too."""
        one, speed = max(profile.seconds[EXACT, 1], 1e-6), Speed()
        if self._warm_ups is not None:
            for (read, inputs), seconds in profile.seconds.items():
                self._warm_ups[read][inputs].append(seconds / one)
            self.curves[EXACT] = _fitted(self._warm_ups[EXACT], None, profile.has_floor)
            self.curves |= {
                read: _fitted(shares, self.curves[EXACT], profile.has_floor)
                for read, shares in self._warm_ups.items()
                if read != EXACT
            }
            self._padded = profile.batch_sizes
            self.refresh()
            _note(self.typical, one)
        _note(speed, one)
        return speed

    def observe(self, speed: Speed, shape: CallShape, seconds: float) -> None:
        """Learns from a call that took so many `seconds` on the device."""
        seconds, size = max(seconds, 1e-6), self._size(*shape)
        self._warm_ups = None
        if (ratio := seconds / size / speed.seconds) < STRAGGLER:
            self._spread.add(ratio)
            if speed.last and speed.last[0] != shape:
                self._compare(shape, seconds, *speed.last)
        speed.last = (shape, seconds) if ratio < STRAGGLER else None
        for kept in speed, self.typical:
            _note(kept, seconds / size)

    def _curve(self, read: str) -> Curve:
        return self.curves.get(read) or self.curves[EXACT]

    def _pad(self, inputs: float) -> float:
        at = bisect_left(self._padded, int(inputs))
        return max(self._padded[at], inputs) if at < len(self._padded) else inputs

    def _size(self, read: str, inputs: float) -> float:
        """A call's time on the device, over that of one exact read."""
        return self._curve(read)(self._pad(inputs) if self._padded else inputs)

    def _compare(self, shape: CallShape, seconds: float, earlier: CallShape, earlier_seconds: float) -> None:
        """Corrects the curves from two calls in a row on one worker, in whose ratio its speed cancels.

        It is one normalised gradient step on the logarithm of that ratio.
        """
        error = log(seconds / earlier_seconds * self._size(*earlier) / self._size(*shape))
        slopes: dict[str, Curve] = {}
        for sign, (read, inputs) in (1, shape), (-1, earlier):
            curve, size = self.curves.setdefault(read, Curve()), self._size(read, inputs)
            slope = slopes.setdefault(read, Curve(0, 0, 0))
            # A batch that took clearly longer than the floor has left it.
            if size != curve.floor or (inputs > 1 and sign * error >= log(CLEARLY)):
                slope.a += sign / size
                slope.b += sign * self._pad(inputs) / size
            elif read != EXACT:  # The exact read's floor is the unit.
                slope.floor += sign / size
        norm = sum(slope.floor**2 + slope.a**2 + slope.b**2 for slope in slopes.values()) + 0.1
        step = LEARNING_RATE * min(max(error, -LARGEST_ERROR), LARGEST_ERROR) / norm
        for read, slope in slopes.items():
            curve = self.curves[read]
            curve.floor = max(curve.floor + step * slope.floor, CHEAPEST)
            if slope.b:
                curve.a = max(curve.a + step * slope.a, CHEAPEST)
                curve.b = max(curve.b + step * slope.b, CHEAPEST)


def _fitted(samples: Mapping[int, Iterable[float]], exact: Curve | None, has_floor: bool) -> Curve:
    """Fits a read's curve to its warm-up calls.

    Where those leave the constant `a` open, a cheap read takes it from the exact read's curve.
    """
    shares = {inputs: median(each) for inputs, each in sorted(samples.items())}
    floor, (deepest, longest) = shares[1], max(shares.items())
    rising = {inputs: share for inputs, share in shares.items() if share > CLEARLY * floor or not has_floor}
    if len(rising) > 1:
        a = linear_regression(list(rising), list(rising.values())).intercept
    elif deepest > 1:
        a = floor - (longest - floor) / (deepest - 1)
        if exact:
            a = min(a, exact.a)
        elif not rising:
            a = 0
    else:
        a = exact.a if exact else 0
    a = min(max(a, 0), floor)
    return Curve(floor, a, max((longest - a) / deepest, CHEAPEST))


def _note(speed: Speed, seconds: float) -> None:
    speed.recent.append(seconds)
    speed.seconds = median(speed.recent)
