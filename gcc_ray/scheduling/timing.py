"""How long a call should take: a worker's own speed, times a + b * inputs, with a b for each read."""

from collections import defaultdict, deque
from math import log
from statistics import median

from gcc_ray.scheduling.records import Load, Speed
from gcc_ray.scheduling.reports import Profile
from gcc_ray.scheduling.requests import EXACT

# Whatever the model, messages and the operating system add a few milliseconds at random.
JITTER = 0.005
# The 95th percentile over the median: until it is known, and at most.
FIRST_SPREAD, WIDEST_SPREAD = 1.3, 2.0
# The share of an error that one call corrects, and the largest error that is believed.
LEARNING_RATE, LARGEST_ERROR = 0.1, 0.3
# No read is taken to cost less than this share of a call, so that dividing by it is safe.
CHEAPEST = 0.002


class Times:
    """`fixed` is a and `costs` has each b, as shares of a call with one exact read."""

    def __init__(self) -> None:
        self.fixed = 0.0
        self.costs: dict[str, float] = defaultdict(lambda: self.costs[EXACT], {EXACT: 1.0})
        self.typical = Speed(1.0, deque(maxlen=31))
        self._spread = FIRST_SPREAD
        self._ratios: deque[float] = deque(maxlen=200)
        self._warm_ups: dict[tuple[str, int], deque[float]] = defaultdict(lambda: deque(maxlen=9))

    @property
    def brief(self) -> bool:
        """Whether a call is mostly its messages. Idle workers are then no free capacity: the front end pays."""
        return self.typical.seconds < 1.5 * JITTER

    def seconds(self, speed: Speed, read: str = EXACT, inputs: float = 1) -> float:
        return speed.seconds * (self.fixed + self.costs[read] * inputs)

    def inputs(self, speed: Speed, read: str, seconds: float) -> int:
        """The inverse of `seconds`: how many inputs a call of that length can hold."""
        return max(0, int(min((seconds / speed.seconds - self.fixed) / self.costs[read] + 1e-9, 1e9)))

    def expected(self, speed: Speed, load: Load) -> float:
        return speed.seconds * self._size(load)

    def late(self, expected: float) -> float:
        """A little above the 95th percentile of healthy calls."""
        return expected * self._spread * 1.05 + JITTER

    def seed(self, profile: Profile) -> Speed:
        """A new worker's speed. Until calls have been timed, warm-ups give the costs too."""
        one = profile.seconds[EXACT, 1] + JITTER
        if not self._ratios:
            for call, seconds in profile.seconds.items():
                self._warm_ups[call].append((seconds + JITTER) / one)
            shares = {call: median(samples) for call, samples in self._warm_ups.items()}
            slopes = [(share - 1) / (inputs - 1) for (_, inputs), share in shares.items() if inputs > 1]
            self.fixed = min(max(1 - median(slopes or [1]), 0), 1 - CHEAPEST)
            self.costs.update({read: max(shares[read, 1] - self.fixed, CHEAPEST) for read, _ in shares})
            _note(self.typical, one)
        speed = Speed()
        _note(speed, one)
        return speed

    def observe(self, speed: Speed, load: Load, seconds: float) -> None:
        seconds = max(seconds, 1e-6)
        ratio = seconds / self.expected(speed, load)
        # Stragglers stay out of the percentile: the more there were, the later each would be noticed.
        if ratio < 3:
            self._ratios.append(ratio)
            if len(self._ratios) >= 10:
                percentile = sorted(self._ratios)[(len(self._ratios) - 1) * 95 // 100]
                self._spread = min(WIDEST_SPREAD, max(1.0, percentile))
        if speed.last and speed.last[0] != load:
            self._compare(load, seconds, *speed.last)
        speed.last = load, seconds
        for kept in speed, self.typical:
            _note(kept, seconds / self._size(load))

    def _size(self, load: Load) -> float:
        return self.fixed + sum(self.costs[read] * inputs for read, inputs in load.items())

    def _compare(self, load: Load, seconds: float, earlier: Load, earlier_seconds: float) -> None:
        """Corrects the costs from two calls in a row on one worker, in whose ratio its speed cancels.

        It is one normalised gradient step on the logarithm of that ratio.
        """
        size, earlier_size = self._size(load), self._size(earlier)
        error = min(max(log(seconds / earlier_seconds * earlier_size / size), -LARGEST_ERROR), LARGEST_ERROR)
        slopes = {r: load.get(r, 0) / size - earlier.get(r, 0) / earlier_size for r in {*load, *earlier}}
        fixed_slope = 1 / size - 1 / earlier_size
        step = LEARNING_RATE * error / (fixed_slope**2 + sum(slope**2 for slope in slopes.values()) + 0.1)
        self.fixed = max(self.fixed + step * fixed_slope, 0)
        for read, slope in slopes.items():
            self.costs[read] = max(self.costs[read] + step * slope, CHEAPEST)
        one = self.fixed + self.costs[EXACT]
        self.fixed /= one
        self.costs.update({read: cost / one for read, cost in self.costs.items()})


def _note(speed: Speed, seconds: float) -> None:
    speed.recent.append(seconds)
    speed.seconds = median(speed.recent)


def way_back(deadline: float) -> float:
    """The seconds of a deadline that are kept for the answer to reach its caller."""
    return min(max(0.01, 0.03 * deadline), 0.05)
