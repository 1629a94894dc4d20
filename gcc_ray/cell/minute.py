"""Counts a cell's requests of the last minute, at the same small cost whatever their rate."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import floor, inf

from gcc_ray.cell.timeline import Ended
from gcc_ray.wire import LastMinute

# The seconds that are counted.
SPAN = 60
# The seconds over which the rate of images is measured.
RATE_SPAN = 10


@dataclass(slots=True)
class Second:
    """Counts of the requests that ended within one second, and of their images."""

    start: float
    requests: int = 0
    on_time: int = 0
    late: int = 0
    exact: int = 0
    recovered: int = 0
    failed: int = 0


class Minute:
    """The counts of the last minute, second by second. A second in which no request ended is left out."""

    def __init__(self) -> None:
        self._current = Second(-inf)
        self._seconds: list[Second] = []

    def count(self, request: Ended) -> None:
        second = self._current
        if request.at >= second.start + 1:
            second = self._current = Second(floor(request.at))
            self._seconds = [*self._within(request.at), second]
        second.requests += 1
        if request.missed:
            second.late += 1
        elif request.timeline.deadline and request.status != 499:
            second.on_time += 1
        exact, recovered, failed = request.images()
        second.exact += exact
        second.recovered += recovered
        second.failed += failed

    def seconds(self, now: float) -> list[Second]:
        """Copies of its seconds, with their starts counted from `now`, since clocks differ between nodes."""
        return [replace(second, start=second.start - now) for second in self._within(now)]

    def inherit(self, seconds: Iterable[Second], now: float) -> None:
        """Adds the counts of a cell that is leaving."""
        self._seconds += [replace(second, start=second.start + now) for second in seconds]

    def _within(self, now: float) -> list[Second]:
        return [second for second in self._seconds if second.start + 1 > now - SPAN]


def last_minute(seconds: Sequence[Second]) -> LastMinute:
    """Sums the seconds that any number of cells have given."""
    images = 0.0
    for second in seconds:
        share_in_span = min(max(second.start + 1 + RATE_SPAN, 0), 1)
        images += share_in_span * (second.exact + second.recovered + second.failed)
    return LastMinute(
        requests=sum(second.requests for second in seconds),
        on_time=sum(second.on_time for second in seconds),
        late=sum(second.late for second in seconds),
        exact=sum(second.exact for second in seconds),
        recovered=sum(second.recovered for second in seconds),
        failed=sum(second.failed for second in seconds),
        images_per_s=images / RATE_SPAN,
    )
