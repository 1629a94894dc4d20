"""Inputs that wait for their first try, in order."""

from bisect import bisect_left, insort
from collections import deque
from collections.abc import Callable
from itertools import count
from math import inf

from gcc_ray.scheduling.records import Piece
from gcc_ray.scheduling.requests import Request
from gcc_ray.scheduling.sizing import Due

Taken = list[tuple[Request, int]]
# A forecast looks at so many requests at the front, and at so many samples of those behind them.
FRONT, SAMPLES = 24, 8


class Line:
    """Requests with a target go by it. Those without take turns, a codeword at a time, so that a large one
    does not starve small ones.

    `encode` makes the first tries of a codeword. That happens only at the front, and never waits for more.
    """

    def __init__(self, encode: Callable[[Taken], list[Piece]], isolate: bool) -> None:
        self.size = 0  # The inputs that are in no codeword yet.
        self.pieces: list[Piece] = []
        self.requests: dict[Request, tuple[tuple[float, int], deque[int]]] = {}
        self._encode, self._isolate = encode, isolate
        self._order: list[tuple[float, int, Request]] = []
        self._turns = count()

    def __len__(self) -> int:
        return self.size + len(self.pieces)

    def add(self, request: Request, positions: deque[int]) -> None:
        if positions:
            key = _target(request), next(self._turns)
            self.requests[request] = key, positions
            insort(self._order, (*key, request))
            self.size += len(positions)

    def remove(self, request: Request) -> deque[int]:
        if request not in self.requests:
            return deque()
        key, positions = self.requests.pop(request)
        del self._order[bisect_left(self._order, key)]
        self.size -= len(positions)
        return positions

    def purge(self) -> None:
        self.pieces = [piece for piece in self.pieces if piece.wanted]

    def front(self, pieces: int, k: int) -> list[Piece]:
        """At least so many pieces, if there are inputs for them, in codewords of up to k."""
        while self._order and (
            len(self.pieces) < pieces or self._order[0][0] < _due_of(self.pieces[0]).target
        ):
            self.pieces += self._encode(self._take(k))
            self.pieces.sort(key=lambda piece: _due_of(piece).target)
        return self.pieces

    def dues(self) -> list[Due]:
        """Far down a long line, one request stands for the run that it ends, so that a step's cost stays flat."""
        front = [
            self._due(at, len(self.requests[request][1]))
            for at, (*_, request) in enumerate(self._order[:FRONT])
        ]
        behind, inputs = len(self._order) - len(front), self.size - sum(due.inputs for due in front)
        runs = min(behind, SAMPLES)
        samples = (self._due(FRONT - 1 + behind * run // runs, inputs / runs) for run in range(1, runs + 1))
        return sorted([*map(_due_of, self.pieces), *front, *samples], key=lambda due: due.target)

    def _due(self, at: int, inputs: float) -> Due:
        target, _, request = self._order[at]
        return Due(inputs, target, inf if request.deadline is None else request.deadline, not request.exact)

    def _take(self, k: int) -> Taken:
        """Up to k inputs that may share a codeword, as (request, position)."""
        taken: Taken = []
        exact = self._order[0][2].exact
        while len(taken) < k and self._order and (request := self._order[0][2]).exact == exact:
            positions = self.remove(request)
            taken += [(request, positions.popleft()) for _ in range(min(k - len(taken), len(positions)))]
            self.add(request, positions)
            if self._isolate:
                break
        return taken


def _target(request: Request) -> float:
    return inf if request.target is None else request.target


def _due_of(piece: Piece) -> Due:
    item = piece.serves[0]
    target = min((_target(request) for request, _ in item.waiters), default=inf)
    return Due(1, target, item.deadline, item.may_shrink)
