"""Second tries of late inputs on workers that nothing else needs, within a budget."""

from math import inf

from gcc_ray.scheduling.placement import place
from gcc_ray.scheduling.pool import Pool
from gcc_ray.scheduling.records import Item, Piece, Policy, Purpose, Task, Worker
from gcc_ray.scheduling.requests import EXACT
from gcc_ray.scheduling.sizing import Sizer


class Hedger:
    def __init__(self, pool: Pool, sizer: Sizer, policy: Policy) -> None:
        self._pool, self._sizer, self._policy = pool, sizer, policy
        self._credit = 0.0

    def earn(self, evaluations: int) -> None:
        """The cap keeps a long calm from paying for a storm of hedges."""
        most = max(self._policy.worker_batch, len(self._pool.workers))
        self._credit = min(self._credit + self._policy.hedge_budget * evaluations, most)

    def affordable(self, late: int) -> int:
        return min(late, int(self._credit))

    def task(self, worker: Worker, late: list[Item], now: float) -> Task | None:
        if not (waiting := self.affordable(len(late))):
            return None
        pieces = [Piece([item]) for item in late[: self._sizer.depth(worker, EXACT, waiting, now, inf)]]
        self._credit -= len(pieces)
        return Task(place(pieces, self._pool.roster.peers(worker)), Purpose.HEDGE, pieces)
