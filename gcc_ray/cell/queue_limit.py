"""The limit on the images that wait, which `--max-queue` and the timeout set."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from gcc_ray.errors import OverloadedError, QueueFullError


class QueueLimit:
    """Admits a request if fewer than `capacity` inputs would be served before it ends.

    Requests take turns of `turn` inputs, so a long one stands in a short one's way for one turn only.
    """

    def __init__(self, capacity: float, turn: int) -> None:
        self.capacity = capacity
        self._turn = turn
        self._sizes: Counter[int] = Counter()
        self._total = 0

    def ahead(self, size: int = 1) -> int:
        return sum(count * min(other, max(size, self._turn)) for other, count in self._sizes.items())

    @contextmanager
    def holding(self, size: int) -> Iterator[None]:
        """Counts a request's images until the block ends. Raises if there is no room for them."""
        if self._total >= self.capacity and (ahead := self.ahead(size)) >= max(self.capacity, 1):
            kind = QueueFullError if size <= self._turn else OverloadedError
            raise kind(f"{ahead} images are ahead of this request; try again shortly")
        self._sizes[size] += 1
        self._total += size
        try:
            yield
        finally:
            self._sizes[size] -= 1
            self._total -= size
