"""How long a call should take, from the recent ones."""

from collections import defaultdict, deque
from statistics import median_low

# Whatever the model, messages and the operating system add a few milliseconds at random.
JITTER = 0.005
# However much the times vary, or however little is known of them, this multiple of the median is late.
LATEST = 2.0
# Seconds before its deadline that a request is answered, so that the answer reaches the caller by then.
WAY_BACK = 0.01


class ServiceTimes:
    def __init__(self) -> None:
        self._recent: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=31))
        self._medians: dict[int, float] = {}
        self._ratios: deque[float] = deque(maxlen=200)
        self._lateness = LATEST
        self._warm_up = 1.0

    def seed(self, seconds: float) -> None:
        """One input's time in a warm-up, to go by until calls have been timed. Those will have company."""
        self._warm_up = 2 * max(seconds, 0.001)

    def observe(self, size: int, seconds: float) -> None:
        ratio = seconds / self.expected(size)
        # Stragglers stay out of the percentile: the more there were, the later each would be noticed.
        if size in self._medians and ratio < 3:
            self._ratios.append(ratio)
            if len(self._ratios) >= 20:
                self._lateness = min(LATEST, max(1.0, sorted(self._ratios)[len(self._ratios) * 95 // 100]))
        self._recent[size].append(max(seconds, 1e-6))
        if len(self._recent[size]) >= 3:
            self._medians[size] = median_low(self._recent[size])

    def expected(self, size: int) -> float:
        """The median for calls of this many inputs. For a new size, the least that surely suffices."""
        if size in self._medians:
            return self._medians[size]
        bounds = (median * max(1, size / known) for known, median in self._medians.items())
        return min(bounds, default=self._warm_up * size)

    def late(self, size: int) -> float:
        """A little above the 95th percentile of healthy calls."""
        return self.expected(size) * (self._lateness if size in self._medians else LATEST) * 1.05 + JITTER

    def best_rate(self) -> float:
        """One worker's inputs a second, at the size of call that suits it best."""
        return max(size / self.expected(size) for size in (1, *self._medians))
