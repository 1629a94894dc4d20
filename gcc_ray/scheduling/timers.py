"""Keeps things in the order in which they are due, so that a step never has to look at all of them."""

import heapq
from itertools import count
from math import inf
from typing import Generic, TypeVar

Thing = TypeVar("Thing")


class Timers(Generic[Thing]):
    def __init__(self) -> None:
        # The heap holds tickets, since one that is withdrawn stays there, and must keep no pixels alive.
        self._heap: list[tuple[float, int]] = []
        self._tickets: dict[Thing, int] = {}
        self._things: dict[int, Thing] = {}
        self._numbers = count()

    def __len__(self) -> int:
        return len(self._things)

    def __contains__(self, thing: Thing) -> bool:
        return thing in self._tickets

    @property
    def next_at(self) -> float:
        while self._heap and self._heap[0][1] not in self._things:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else inf

    def put(self, thing: Thing, moment: float) -> None:
        """Sets when a thing is due, in place of any earlier time."""
        self.discard(thing)
        if len(self._heap) > 2 * len(self) + 64:
            self._heap = sorted(entry for entry in self._heap if entry[1] in self._things)
        ticket = self._tickets[thing] = next(self._numbers)
        self._things[ticket] = thing
        heapq.heappush(self._heap, (moment, ticket))

    def discard(self, thing: Thing) -> None:
        if thing in self._tickets:
            del self._things[self._tickets.pop(thing)]

    def take(self, now: float) -> list[Thing]:
        """Removes those that are due, and gives them, earliest first."""
        due = []
        while self._things and self.next_at <= now:
            due.append(self._things[self._heap[0][1]])
            self.discard(due[-1])
        return due
