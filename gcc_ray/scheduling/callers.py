"""Shares something that is short between callers, by their weights. What one leaves unused, the others get."""

from collections.abc import Iterable
from typing import NamedTuple


class Caller(NamedTuple):
    """Who has sent a request: its token's name and weight."""

    name: str = ""
    weight: float = 1


# Every caller of a service without tokens.
ANYONE = Caller()


class Holdings(dict[Caller, float]):
    """How much each caller has waiting, such as inputs or bytes. One that has nothing has no entry."""

    def add(self, caller: Caller, amount: float) -> None:
        if held := self.pop(caller, 0) + amount:
            self[caller] = held

    @property
    def total(self) -> float:
        return sum(self.values())

    def beside(self, caller: Caller, own: float) -> float:
        """How much of the others' would be served in the time that a caller's `own` is, if all take turns."""
        turn, beside = own / caller.weight, 0.0
        for other, held in self.items():
            if other != caller:
                beside += min(held, turn * other.weight)
        return beside

    def through(self, caller: Caller, more: float = 0) -> float:
        """How much would be served in all, until the end of what a caller has and so much `more`."""
        own = self.get(caller, 0) + more
        return own + self.beside(caller, own)


class Turns:
    """Says whose turn it is, by start-time fair queueing.

    Each caller has a *tag*: the seconds that it has been served, over its weight. The lowest goes next. A caller that
    has had nothing waiting comes back at most a `credit` of seconds behind the front, so it cannot save up turns.

    - `front`: the highest tag at which anything has begun.
    """

    def __init__(self) -> None:
        self.tags: dict[Caller, float] = {}
        self.front = 0.0

    def join(self, caller: Caller, credit: float) -> None:
        """Notes that a caller has something waiting again."""
        earliest = self.front - credit / caller.weight
        self.tags[caller] = max(self.tags.get(caller, earliest), earliest)

    def first(self, waiting: Iterable[Caller]) -> Caller:
        return min(waiting, key=self.tags.__getitem__)

    def served(self, caller: Caller, seconds: float, in_turn: bool = True) -> None:
        """Charges a caller. What it gets out of turn does not move the front."""
        tag = self.tags.get(caller, self.front)
        if in_turn:
            self.front = max(self.front, tag)
        self.tags[caller] = tag + seconds / caller.weight

    def forget(self) -> None:
        """Starts all callers level again, since nothing is short any more."""
        self.tags.clear()
        self.front = 0
