"""The open rounds, filed by what each of them waits for."""

from collections.abc import Callable
from itertools import count
from math import inf

from gcc_ray.scheduling.agenda import Agenda
from gcc_ray.scheduling.records import Piece
from gcc_ray.scheduling.round import Round


class Board:
    """Pieces come oldest round first. The cost follows the rounds that want a worker, not all that are open."""

    def __init__(self) -> None:
        self.reviews: Agenda[Round] = Agenda()
        self._ages: dict[Round, int] = {}
        self._numbers = count()
        self._needy: set[Round] = set()
        self._late: set[Round] = set()
        self._bare: set[Round] = set()

    def __contains__(self, round: Round) -> bool:
        return round in self._ages

    def add(self, round: Round) -> None:
        self._ages[round] = next(self._numbers)
        self.file(round)

    def changed(self, round: Round) -> None:
        if round in self:
            self.reviews.put(round, -inf)

    def file(self, round: Round) -> None:
        """After each review."""
        self.reviews.put(round, round.review_at)
        for rounds, wanted in (
            (self._needy, round.retries or round.unsent),
            (self._late, round.hedges),
            (self._bare, round.unsent_spares),
        ):
            (rounds.add if wanted else rounds.discard)(round)

    def remove(self, round: Round) -> None:
        del self._ages[round]
        for rounds in self.reviews, self._needy, self._late, self._bare:
            rounds.discard(round)

    def retries(self) -> list[Piece]:
        return self._pieces(self._needy, lambda round: round.retries)

    def unsent(self) -> list[Piece]:
        return self._pieces(self._needy, lambda round: round.unsent)

    def hedges(self) -> list[Piece]:
        return self._pieces(self._late, lambda round: round.hedges)

    def spares(self, now: float, one: float) -> dict[Round, list[Piece]]:
        """A round that is worth none now is not asked again until its next review."""
        worth = {round: round.spares(now, one) for round in sorted(self._bare, key=self._ages.__getitem__)}
        self._bare = {round for round, shards in worth.items() if shards}
        return {round: [Piece(round, shard) for shard in shards] for round, shards in worth.items() if shards}

    def _pieces(self, rounds: set[Round], shards: Callable[[Round], list[int]]) -> list[Piece]:
        oldest_first = sorted(rounds, key=self._ages.__getitem__)
        return [Piece(round, shard) for round in oldest_first for shard in shards(round)]
