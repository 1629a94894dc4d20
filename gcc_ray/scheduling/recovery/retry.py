"""Decides when an input whose call is late or lost gets another try.

At first that is a *hedge*: it is exact, takes only a worker that nothing else needs, and is paid from a budget. Once
the input would otherwise have no answer in time, it goes ahead of the queue, with the best read that still ends by
its deadline.
"""

from functools import cached_property
from math import inf

from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.queue.batching import Batch, BatchSizer, Run
from gcc_ray.scheduling.queue.placement import place
from gcc_ray.scheduling.requests import Answer, Outcome, Request, name_of
from gcc_ray.scheduling.state import Call, Item, Piece, Policy, Purpose, Worker
from gcc_ray.scheduling.timers import Timers
from gcc_ray.scheduling.workers.latency import CallTimes
from gcc_ray.scheduling.workers.pool import Pool
from gcc_ray.scheduling.workers.quarantine import Quarantine

# Hedges that may be saved up, unless there are more workers. A quiet spell must not pay for a burst of them.
MAX_TOKENS = 8
# With a deadline of 0, a retry has the largest read that takes at most this share of the exact one's time.
ASAP_READ_SHARE = 0.6
# A retry is sent this many calls' time before a deadline: its own, a wait for a worker, and another retry.
RESERVE = 3
# The last share of a deadline, which is not spent waiting for an answer that is unlikely to come.
DEADLINE_MARGIN = 0.1
# The most seconds of that margin.
MAX_MARGIN = 0.1


def deadline_margin(request: Request) -> float:
    if request.deadline is None:
        return 0
    return min(DEADLINE_MARGIN * max(request.deadline - request.arrival, 0), MAX_MARGIN)


class Review:
    """Decides whether an input needs another try, and whether it gets a recovered answer now.

    - `again_at`: when the findings may change, even if no event comes.
    """

    def __init__(self, item: Item, ladder: Ladder, times: CallTimes, now: float) -> None:
        self.again_at = inf
        self._item, self._ladder, self._now = item, ladder, now
        self._reads = [(piece, call) for piece, call in item.reads if not call.dropped]
        self._service_time, self._late = times.service_time, times.late(times.service_time)

    def answer(self) -> Answer | None:
        """The recovered answer, if there is one and no better is worth waiting for."""
        return self._estimate if self._reached(self._worth_waiting_until()) else None

    def is_out_of_time(self) -> bool:
        """Whether the input's deadline has come, and it has no answer of any kind."""
        request = self._item.request
        if request.deadline is None or request.asap:
            return False
        return self._reached(request.deadline - deadline_margin(request) / 2) and not self._estimate

    def need(self) -> Purpose | None:
        """The further try that the input needs, if any.

        It is a retry if the input would otherwise have no answer in time. It is a hedge if all of its exact tries
        are late, and another still fits.
        """
        item = self._item
        if item.unsent:
            return None
        carriers = [call.late_at for piece, call in self._reads if item in piece.items]
        tries = [call.late_at for piece, call in self._reads if piece.source is item]
        if (
            item.codeword.layout.systematic
            and not tries
            and (item.needs_exact or self._lost_with_time_left())
        ):
            return Purpose.RETRY
        overdue = not carriers or self._reached(max(*carriers, self._last_chance()))
        if overdue and not self._estimate:
            return Purpose.RETRY
        if tries and self._reached(max(tries)) and not self._reached(item.deadline - self._service_time):
            return Purpose.HEDGE
        return None

    def _lost_with_time_left(self) -> bool:
        """Whether the input's exact call was lost, and there is still time to send another."""
        item = self._item
        only_spares = not item.small and all(piece.purpose == Purpose.SPARE for piece, _ in self._reads)
        return only_spares and self._now < item.deadline - self._service_time

    def _last_chance(self) -> float:
        """When a retry goes ahead of the queue, and no longer waits for an idle worker or for the hedge budget."""
        item, named = self._item, self._item.request.deadline
        soon = item.implicit_deadline - self._late if named is None or item.codeword.code.elastic else inf
        return soon if named is None else min(soon, named - RESERVE * self._late)

    @cached_property
    def _estimate(self) -> Answer | None:
        return self._ladder.estimate(self._item)

    def _worth_waiting_until(self) -> float:
        """Until when a better answer than the recovered one may still come."""
        item, deadline = self._item, self._item.deadline
        if not (item.codeword.layout.systematic or item.unsent or self._reads):
            return -inf
        if item.request.deadline is None:
            return deadline
        if not (item.small or item.codeword.has_mixture):
            return inf
        held = self._ladder.worth(item.small.read) if item.small else -inf
        better = [call for piece, call in self._reads if self._ladder.worth(name_of(piece.rung)) > held]
        if not (better or item.unsent or (item.small and item.needs_exact)):
            return item.held_until if item.small else deadline - deadline_margin(item.request) - self._late
        in_time = (min(call.late_at, deadline) for call in better if call.due_at <= deadline)
        return max(deadline - deadline_margin(item.request), max(in_time, default=-inf))

    def _reached(self, moment: float) -> bool:
        """Whether `moment` has come. If not, the item is reviewed again by then."""
        if self._now < moment:
            self.again_at = min(self.again_at, moment)
        return self._now >= moment


class Retries:
    """Tracks the inputs that need another try, and makes their calls.

    - `urgent`: the inputs that need a retry.
    - `to_hedge`: the inputs that could use a hedge.
    - `reviews`: when to look at each input again.
    - `budget`: the share of a hedge that each read earns.
    """

    def __init__(
        self, pool: Pool, ladder: Ladder, sizer: BatchSizer, quarantine: Quarantine, policy: Policy
    ) -> None:
        self.urgent: dict[Item, None] = {}
        self.to_hedge: dict[Item, None] = {}
        self.reviews: Timers[Item] = Timers()
        self._pool, self._ladder, self._sizer, self._quarantine = pool, ladder, sizer, quarantine
        self.budget, self._tokens = policy.hedge_budget, 0.0

    def __len__(self) -> int:
        """The number of inputs that would be sent to a free worker."""
        return len(self.urgent) + min(len(self.to_hedge), int(self._tokens))

    def __contains__(self, item: Item) -> bool:
        return item in self.urgent or item in self.to_hedge

    def review(self, item: Item, now: float) -> Outcome | None:
        """Notes what an input needs, and returns its outcome if the request were to end now."""
        review, quarantine = Review(item, self._ladder, self._pool.times, now), self._quarantine
        outcome: Outcome | None = review.answer()
        if not outcome and (charge := quarantine.charge(item)) and review.is_out_of_time():
            outcome = charge
        need = review.need()
        self.forget(item)
        if need == Purpose.RETRY and not quarantine.exhausted(item):
            self.urgent[item] = None
        elif need == Purpose.HEDGE and quarantine.may_share(item):
            self.to_hedge[item] = None
        if review.again_at < inf:
            self.reviews.put(item, review.again_at)
        return outcome

    def forget(self, item: Item) -> None:
        self.urgent.pop(item, None)
        self.to_hedge.pop(item, None)
        self.reviews.discard(item)

    def earn(self, evaluations: int) -> None:
        """Adds to the hedge budget for so many reads."""
        most = max(MAX_TOKENS, len(self._pool.workers))
        self._tokens = min(self._tokens + self.budget * evaluations, most)

    def trial(self, now: float) -> Call | None:
        """The next call for a suspect. One whose workers are only silent may have a cheap read, to end in time."""
        call = self._quarantine.trial(self.urgent, now)
        if call and call.pieces and not (item := call.items[0]).suspicion:
            batch = self._sizer.batch(call.worker, [_run(item)], now)
            call.pieces = [Piece(Purpose.TRIAL, [item], batch.rung if batch else None)]
        return call

    def call(self, worker: Worker, now: float) -> Call | None:
        items = sorted(filter(self._quarantine.may_share, self.urgent), key=lambda item: item.deadline)
        if not (items and (batch := self._sizer.batch(worker, list(map(_run, items)), now))):
            return None
        if batch.rung and items[0].request.asap:
            batch = Batch(self._ladder.at_most(ASAP_READ_SHARE), batch.depth)
        pieces = [
            Piece(_purpose(item), [item], batch.rung) for item in items if item.may_shrink or not batch.rung
        ]
        return self._placed(worker, pieces[: batch.depth])

    def hedge(self, worker: Worker, now: float) -> Call | None:
        if not (waiting := min(len(self.to_hedge), int(self._tokens))):
            return None
        batch = self._sizer.batch(worker, [Run(inputs=waiting)], now)
        return self._placed(worker, self.hedges(batch.depth) if batch else [])

    def hedges(self, most: int) -> list[Piece]:
        items = list(self.to_hedge)[: min(most, int(self._tokens))]
        self._tokens -= len(items)
        return [Piece(Purpose.HEDGE, [item]) for item in items]

    def _placed(self, worker: Worker, pieces: list[Piece]) -> Call | None:
        if not pieces:
            return None
        return Call(place(pieces, self._pool.availability.peers(worker)), pieces[0].purpose, pieces)


def _purpose(item: Item) -> Purpose:
    return Purpose.REFINEMENT if item.first_read and item.first_read.result else Purpose.RETRY


def _run(item: Item) -> Run:
    return Run(item.deadline - deadline_margin(item.request) / 2, item.deadline, 1, item.may_shrink)
