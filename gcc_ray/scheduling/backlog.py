"""Inputs that wait for a codeword."""

from collections import deque
from collections.abc import Iterator

from gcc_ray.scheduling.records import Request


class Backlog:
    """Requests take turns, a codeword at a time, so that a large one does not starve small ones."""

    def __init__(self, isolate: bool) -> None:
        self.size = 0
        self._isolate = isolate
        self._waiting: dict[Request, deque[int]] = {}

    def add(self, request: Request, positions: list[int]) -> None:
        if positions:
            self._waiting[request] = deque(positions)
            self.size += len(positions)

    def drop(self, request: Request) -> None:
        self.size -= len(self._waiting.pop(request, ()))

    def take(self, k: int) -> Iterator[tuple[Request, int]]:
        """Up to k inputs that may share a codeword, as (request, position). It never waits for more."""
        exact = next(iter(self._waiting)).exact
        while k and self._waiting and (request := next(iter(self._waiting))).exact == exact:
            positions = self._waiting.pop(request)
            for _ in range(min(k, len(positions))):
                k, self.size = k - 1, self.size - 1
                yield request, positions.popleft()
            if positions:
                self._waiting[request] = positions
            if self._isolate:
                return
