"""Another try of an input whose call is late or lost.

At first that is a *hedge*: it is exact, takes only a worker that nothing else needs, and is paid from a budget.
Once the input would otherwise have no answer in time, it goes ahead of the queue, with the best read that still
ends by its deadline.
"""

from math import inf

from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.queue.batching import Batch, BatchSizer, Due
from gcc_ray.scheduling.queue.placement import place
from gcc_ray.scheduling.recovery.review import Review, cushion
from gcc_ray.scheduling.requests import Answer
from gcc_ray.scheduling.state import Call, Item, Piece, Policy, Purpose, Worker
from gcc_ray.scheduling.timers import Timers
from gcc_ray.scheduling.workers.pool import Pool
from gcc_ray.scheduling.workers.quarantine import Quarantine

# Hedges that may be saved up, unless there are more workers. A long calm must not pay for a storm of them.
SAVINGS = 8
# With a deadline of 0, a retry has the largest read that takes at most this share of the exact one's time.
IMPATIENT = 0.6


class Retries:
    """`urgent` and `late` have the items that need a retry and a hedge. `reviews` says when to look at one again."""

    def __init__(
        self, pool: Pool, ladder: Ladder, batcher: BatchSizer, quarantine: Quarantine, policy: Policy
    ) -> None:
        self.urgent: dict[Item, None] = {}
        self.late: dict[Item, None] = {}
        self.reviews: Timers[Item] = Timers()
        self._pool, self._ladder, self._batcher, self._quarantine = pool, ladder, batcher, quarantine
        self._budget, self._credit = policy.hedge_budget, 0.0

    def __len__(self) -> int:
        """The inputs that would be sent to a free worker."""
        return len(self.urgent) + min(len(self.late), int(self._credit))

    def __contains__(self, item: Item) -> bool:
        return item in self.urgent or item in self.late

    def review(self, item: Item, now: float) -> Answer | None:
        """Notes what an item needs. Gives its recovered answer, if that is to be given now."""
        review = Review(item, self._ladder, self._pool.times, now)
        answer, need = review.answer(), review.need()
        self.forget(item)
        if need:
            (self.urgent if need == Purpose.RETRY else self.late)[item] = None
        if review.again_at < inf:
            self.reviews.put(item, review.again_at)
        return answer

    def forget(self, item: Item) -> None:
        self.urgent.pop(item, None)
        self.late.pop(item, None)
        self.reviews.discard(item)

    def earn(self, evaluations: int) -> None:
        most = max(SAVINGS, len(self._pool.workers))
        self._credit = min(self._credit + self._budget * evaluations, most)

    def call(self, worker: Worker, now: float) -> Call | None:
        items = sorted(self._quarantine.cleared(self.urgent, now), key=lambda item: item.deadline)
        if not (items and (batch := self._batcher.batch(worker, list(map(_due, items)), now))):
            return None
        if batch.rung and items[0].request.impatient:
            batch = Batch(self._ladder.at_most(IMPATIENT), batch.depth)
        pieces = [
            Piece(Purpose.RETRY, [item], batch.rung) for item in items if item.may_shrink or not batch.rung
        ]
        return self._placed(worker, pieces[: batch.depth])

    def hedge(self, worker: Worker, now: float) -> Call | None:
        if not (waiting := min(len(self.late), int(self._credit))):
            return None
        batch = self._batcher.batch(worker, [Due(inputs=waiting)], now)
        return self._placed(worker, self.hedges(batch.depth, now) if batch else [])

    def hedges(self, most: int, now: float) -> list[Piece]:
        items = self._quarantine.cleared(self.late, now)[: min(most, int(self._credit))]
        self._credit -= len(items)
        return [Piece(Purpose.HEDGE, [item]) for item in items]

    def _placed(self, worker: Worker, pieces: list[Piece]) -> Call | None:
        return (
            Call(place(pieces, self._pool.index.peers(worker)), pieces[0].purpose, pieces) if pieces else None
        )


def _due(item: Item) -> Due:
    return Due(item.deadline - cushion(item.request) / 2, item.deadline, 1, item.may_shrink)
