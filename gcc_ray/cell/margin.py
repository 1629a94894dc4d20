"""The part of a deadline that is kept for the answer's way back."""

from collections import defaultdict, deque
from statistics import median

# The share of a deadline that is kept for what the cell cannot see, such as the caller's own reading.
UNSEEN_SHARE = 0.02
# The fewest seconds that are kept for that, since a socket takes its time however short the deadline is.
LEAST_UNSEEN = 0.001
# The most, since it takes no longer under a long deadline.
MOST_UNSEEN = 0.05
# The seconds that Serve's proxy adds, which the cell cannot see either.
PROXY = 0.008
# How many of the latest measurements are kept.
SAMPLES = 50
# The share of them that the margin covers.
QUANTILE = 0.9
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
        self._delay = 0.0
        self._an_image: dict[int, float] = {}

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
        """The seconds that writing the answers for so many images will take."""
        return images * self._an_image.get(images.bit_length(), AN_IMAGE)

    def within(self, deadline: float, images: int, proxied: bool = False) -> float:
        """The seconds within which a request's outcomes are needed.

        They grow with the deadline, and are 0 only if that is.
        """
        unseen = min(max(UNSEEN_SHARE * deadline, LEAST_UNSEEN), MOST_UNSEEN)
        if proxied:
            unseen += PROXY
        return max(deadline - unseen - self._delay - self.writing(images), deadline / 2)

    def elsewhere(self, within: float) -> float:
        """What is left of the seconds from `within` if another cell's coordinator takes the request."""
        return max(within - _covering(self._round_trips), within / 2)


def _covering(samples: deque[float]) -> float:
    return sorted(samples)[int(QUANTILE * (len(samples) - 1))] if samples else 0
