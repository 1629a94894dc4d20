"""Inputs that wait for their first try, in order."""

from bisect import bisect_left, insort
from collections.abc import Callable
from itertools import count, groupby
from math import inf

from gcc_ray.codes import Code
from gcc_ray.scheduling.queue.batching import Run
from gcc_ray.scheduling.requests import Request
from gcc_ray.scheduling.state import Piece

# The inputs of one codeword, as (request, position).
Taken = list[tuple[Request, int]]
# A forecast looks at each of this many requests at the front of the queue.
FRONT = 12
# It looks at this many samples of those behind them.
SAMPLES = 8


class PriorityQueue:
    """A queue of inputs, in the order of their requests' targets.

    Requests without a target take turns, a codeword at a time, so that a large one does not starve small ones. Inputs
    are encoded only when they reach the front, and never wait for a codeword to fill.

    - `size`: the number of inputs that are in no codeword yet.
    - `pieces`: the encoded first tries at the front.
    - `requests`: for each request, its key in the order and the positions of its inputs that are left.
    """

    def __init__(self, encode: Callable[[Taken], list[Piece]], isolate: bool) -> None:
        self.size = 0
        self.pieces: list[Piece] = []
        self.requests: dict[Request, tuple[tuple[float, int], range | list[int]]] = {}
        self._encode, self._isolate = encode, isolate
        self._order: list[tuple[float, int, Request]] = []
        self._turns = count()

    def __len__(self) -> int:
        return self.size + len(self.pieces)

    @property
    def first_target(self) -> float:
        encoded = _target(self.pieces[0]) if self.pieces else inf
        return min(encoded, self._order[0][0]) if self._order else encoded

    @property
    def last(self) -> Request:
        """A request at the back. The queue must not be empty."""
        return self._order[-1][2] if self._order else self.pieces[-1].serves[0].request

    def add(self, request: Request, positions: range | list[int]) -> None:
        if positions:
            key = request.target, next(self._turns)
            self.requests[request] = key, positions
            insort(self._order, (*key, request))
            self.size += len(positions)

    def remove(self, request: Request) -> range | list[int]:
        if request not in self.requests:
            return []
        key, positions = self.requests.pop(request)
        del self._order[bisect_left(self._order, key)]
        self.size -= len(positions)
        return positions

    def purge(self) -> None:
        """Removes the pieces that nobody waits for any more."""
        self.pieces = [piece for piece in self.pieces if piece.wanted]

    def front(self, pieces: int, code: Code) -> list[Piece]:
        """The pieces at the head of the queue: at least so many, if there are inputs for them."""
        while self._order and (len(self.pieces) < pieces or self._order[0][0] < _target(self.pieces[-1])):
            encoded = self._encode(self._next_inputs(code))
            at = bisect_left(self.pieces, True, key=lambda piece: _target(piece) > _target(encoded[0]))
            self.pieces[at:at] = encoded
        return self.pieces

    def take(self, pieces: list[Piece]) -> list[Piece]:
        taken = set(pieces)
        self.pieces = [piece for piece in self.pieces if piece not in taken]
        return pieces

    def runs(self) -> list[Run]:
        """The queued inputs, in runs with their targets.

        Far down a long queue, one request stands for the run that it ends, so that a step's cost stays flat.
        """
        groups = groupby(self.pieces, lambda piece: piece.serves[0].request)
        encoded = [run_of(request, len(list(pieces))) for request, pieces in groups]
        front = [run_of(request, len(self.requests[request][1])) for *_, request in self._order[:FRONT]]
        behind, inputs = len(self._order) - len(front), self.size - sum(run.inputs for run in front)
        count = min(behind, SAMPLES)
        ends = (self._order[FRONT - 1 + behind * n // count][2] for n in range(1, count + 1))
        return sorted([*encoded, *front, *(run_of(end, inputs / count) for end in ends)])

    def _next_inputs(self, code: Code) -> Taken:
        """Takes the inputs for the next codeword. An elastic code needs no full one, so it never mixes requests."""
        taken: Taken = []
        exact = self._order[0][2].exact
        while len(taken) < code.k and self._order and (request := self._order[0][2]).exact == exact:
            positions, room = self.remove(request), code.k - len(taken)
            taken += [(request, at) for at in positions[:room]]
            self.add(request, positions[room:])
            if self._isolate or code.elastic:
                break
        return taken


def _target(piece: Piece) -> float:
    return piece.serves[0].request.target


def run_of(request: Request, inputs: float) -> Run:
    return Run(
        request.target, inf if request.deadline is None else request.deadline, inputs, not request.exact
    )
