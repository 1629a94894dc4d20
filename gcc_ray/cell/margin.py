"""The part of a deadline that is kept for the answer's way back."""

from collections import defaultdict, deque
from statistics import median

# What the cell cannot see, such as the caller's own reading: a share of the deadline, within these seconds.
FIXED_SHARE, LEAST, MOST = 0.02, 0.001, 0.05
# The seconds that Serve's proxy adds, which the cell cannot see either.
PROXY = 0.008
# The measurements that are kept, and the share of them that the margin covers.
SAMPLES, QUANTILE = 50, 0.9
# The seconds to write one image's answer, until a request of about that many images has been timed.
AN_IMAGE = 5e-5


class Margin:
    """Learns how long an answer that is due takes to leave: it waits for the event loop, and is then written out.

    Writing is timed apart for each power of two of images. A lone image's time is mostly that of sending at all, and
    says nothing of a thousand's.
    """

    def __init__(self) -> None:
        self._delays: deque[float] = deque(maxlen=SAMPLES)
        self._writings = defaultdict[int, deque[float]](lambda: deque(maxlen=SAMPLES))
        self._round_trips: deque[float] = deque(maxlen=SAMPLES)
        self._delay, self._an_image = 0.0, dict[int, float]()

    def woke(self, seconds_late: float) -> None:
        """Notes that a task was woken so long after its time."""
        self._delays.append(max(seconds_late, 0))
        self._delay = _covering(self._delays)
        self._an_image = {power: median(seconds) for power, seconds in self._writings.items()}

    def wrote(self, images: int, seconds: float) -> None:
        self._writings[images.bit_length()].append(seconds / images)

    def forwarded(self, seconds: float) -> None:
        """Notes that another cell took so long to confirm a request."""
        self._round_trips.append(seconds)

    def writing(self, images: int) -> float:
        return images * self._an_image.get(images.bit_length(), AN_IMAGE)

    def within(self, deadline: float, images: int, proxied: bool = False) -> float:
        """The seconds within which a request's outcomes are needed.

        They grow with the deadline, and are 0 only if that is.
        """
        margin = min(max(FIXED_SHARE * deadline, LEAST), MOST) + self._delay + self.writing(images)
        return max(deadline - margin - PROXY * proxied, deadline / 2)

    def elsewhere(self, within: float) -> float:
        """What is left of the seconds from `within` if another cell's coordinator takes the request."""
        return max(within - _covering(self._round_trips), within / 2)


def _covering(samples: deque[float]) -> float:
    return sorted(samples)[int(QUANTILE * (len(samples) - 1))] if samples else 0
