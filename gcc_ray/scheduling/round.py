"""One codeword on its way: what is out, what is back, and what that means for each input."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from math import inf

import numpy as np

from gcc_ray.codes.base import Array, Code, Decoded
from gcc_ray.scheduling.audit import Audit
from gcc_ray.scheduling.blame import Suspicion, endangers
from gcc_ray.scheduling.records import Answer, Call, Outcome, Piece, Request, Worker
from gcc_ray.scheduling.timing import JITTER, ServiceTimes

# Calls that one input may hold at a time, in case it is the input that makes them hang.
MOST_TRIES = 4


@dataclass(eq=False)
class Item:
    """One distinct input, and the (request, position) of everyone who waits for it."""

    input: Array
    key: bytes | None
    waiters: list[tuple[Request, int]] = field(default_factory=list)
    outcome: Outcome | None = None
    suspicion: Suspicion | None = None
    resent: bool = False

    @property
    def open(self) -> bool:
        return self.outcome is None and not all(request.done for request, _ in self.waiters)


class Layout:
    """A code's structure as plain lists. Shards n to n + k - 1 are the inputs themselves."""

    def __init__(self, code: Code) -> None:
        sources: list[int] = code.sources.tolist()
        self.sources = [*sources, *range(code.k)]
        self.carried = [np.flatnonzero(row).tolist() for row in (*code.carries, *np.eye(code.k))]
        self.neighbours = [np.flatnonzero(row).tolist() for row in code.neighbours] + [[]] * code.k
        self.original = {i: sources.index(i) for i in range(code.k) if i in sources}
        self.systematic = len(self.original) == code.k
        # Without an original for every input, no shard is optional.
        self.required = list(self.original.values() if self.systematic else range(code.n))
        self.spares = [shard for shard in range(code.n) if shard not in self.required]


layout_of = lru_cache(256)(Layout)


class Round:
    def __init__(self, code: Code, items: list[Item], audit: Audit | None, min_agreement: float) -> None:
        self.code, self.items, self.layout = code, items, layout_of(code)
        self.unsent = list(self.layout.required)
        self.unsent_spares = list(self.layout.spares)
        self.out: list[tuple[int, Call]] = []
        self.retries: list[int] = []
        self.hedges: list[int] = []
        self.review_at = -inf
        self.depth = 1
        self._audit, self._min_agreement = audit, min_agreement
        self._outputs: dict[int, Array] = {}
        self._decoded: Decoded | None = None
        self._due_at = self._late_at = self._patience = -inf

    @property
    def open(self) -> bool:
        return any(item.open for item in self.items)

    @property
    def has_spare(self) -> bool:
        return any(self.layout.sources[shard] < 0 for shard in self._outputs)

    @cached_property
    def _shard(self) -> Callable[[int], Array]:
        return self.code.sharder([item.input for item in self.items])

    def input(self, shard: int) -> Array:
        """An original leaves as it came, without waiting for the others to be encoded."""
        source = self.layout.sources[shard]
        return self.items[source].input if source >= 0 else self._shard(shard)

    def carried(self, shard: int) -> list[Item]:
        return [self.items[i] for i in self.layout.carried[shard]]

    def source(self, shard: int) -> Item | None:
        source = self.layout.sources[shard]
        return self.items[source] if source >= 0 else None

    def neighbours(self, shard: int) -> list[Piece]:
        return [Piece(self, other) for other in self.layout.neighbours[shard]]

    def holder(self, shard: int) -> Worker | None:
        return next((call.worker for other, call in self.out if other == shard), None)

    def endangers(self, shard: int, now: float) -> bool:
        i = self.layout.sources[shard]
        calls = (call for other, call in self.out if i in self.layout.carried[other] and call.late_at <= now)
        return endangers(self.items[i].suspicion, {call.worker: call.late_at for call in calls}, now)

    def sent(self, shard: int, call: Call) -> None:
        self.out.append((shard, call))
        if shard >= self.code.n:
            self.items[shard - self.code.n].resent = True
        elif shard in self.unsent:
            self.unsent.remove(shard)
            self.depth = max(self.depth, call.size)
            self._due_at = max(self._due_at, call.sent_at + call.expected)
            self._late_at = max(self._late_at, call.late_at)
            # The deadline of those who name none: time to notice a late call and to try it again.
            self._patience = max(self._patience, call.late_at + 1.5 * call.expected + 5 * JITTER)
        else:
            self.unsent_spares.remove(shard)

    def ended(self, shard: int, call: Call, output: Array | None) -> None:
        """A shard is back, or with no `output`, lost."""
        self.out.remove((shard, call))
        if output is None:
            return
        if (source := self.layout.sources[shard]) >= 0:
            self.items[source].outcome = Answer(output, exact=True)
            shard = self.layout.original.get(source, shard)
        if shard < self.code.n:
            self._outputs[shard], self._decoded = output, None

    def spares(self, now: float, one: float) -> list[int]:
        """The spares that are worth an idle worker, if one input takes `one` seconds.

        A spare pays while it runs beside the originals. After that a second try is as quick, and exact,
        unless the deadline leaves no time for one or the audit needs samples.
        """
        if self.unsent or not self.unsent_spares:
            return []
        in_time = now + 0.85 * one <= self._due_at
        tight = min(map(self._deadline, self._requests()), default=inf) < self._late_at + one
        if not (in_time or tight or (self._audit and self._audit.learning)):
            return []
        return [
            shard
            for shard in self.unsent_spares
            if any(item.open and not (item.resent or item.suspicion) for item in self.carried(shard))
        ]

    def review(self, now: float, times: ServiceTimes) -> Iterator[tuple[Request, int, Outcome]]:
        """Yields what can be answered by now. Sets `retries`, `hedges`, and when to review again."""
        self.retries, self.hedges, self.review_at = [], [], inf
        # No exact output is on its way, and no further shard either.
        spent = not (self.layout.systematic or self.unsent or self.out)
        for i, item in enumerate(self.items):
            waiters = [(request, at) for request, at in item.waiters if not request.done]
            if item.outcome is not None:
                item.waiters = []
                yield from ((request, at, item.outcome) for request, at in waiters)
            elif waiters:
                deadlines = [-inf if spent else self._deadline(request) for request, _ in waiters]
                for (request, at), deadline in zip(waiters, deadlines, strict=True):
                    if self._reached(deadline, now) and (answer := self._recovered(i)):
                        yield request, at, answer
                self._chase(i, min(deadlines) - times.late(1), max(deadlines) - times.expected(1), now)

    def audit(self, audit: Audit) -> None:
        """Decodes inputs whose exact output is known as if their own shards had been lost."""
        for i in audit.sample(self.code.k):
            outcome, others = self.items[i].outcome, [s for s in self._outputs if self.layout.sources[s] != i]
            if isinstance(outcome, Answer) and not self.code.missing(others)[i]:
                audit.observe(self._decode(others).values[i], outcome.output)

    def _chase(self, i: int, first_chance: float, last_chance: float, now: float) -> None:
        """Decides whether to send input i again.

        Sent by `first_chance`, it should meet its earliest deadline. After `last_chance` it would meet none.
        """
        layout, again = self.layout, self.code.n + i
        if any(i in layout.carried[shard] for shard in self.unsent):
            return
        carriers = [(shard, call) for shard, call in self.out if i in layout.carried[shard]]
        tries = [call.late_at for shard, call in carriers if layout.sources[shard] == i]
        if len(tries) >= MOST_TRIES:
            return
        overdue_at = max(max(call.late_at for _, call in carriers), first_chance) if carriers else -inf
        failed = layout.systematic and not tries
        if failed or (self._reached(overdue_at, now) and not self._recovered(i)):
            self.retries.append(again)
        elif tries and self._reached(max(tries), now) and now <= last_chance:
            self.hedges.append(again)

    def _recovered(self, i: int) -> Answer | None:
        """What the other shards say of input i, if that is enough to answer with."""
        if self.code.missing(self._outputs)[i]:
            return None
        self._decoded = self._decoded or self._decode(self._outputs)
        output = self._decoded.values[i]
        agreement = self._audit.expected_agreement(output) if self._audit else None
        return Answer(output, False, agreement) if (agreement or 0) >= self._min_agreement else None

    def _decode(self, survivors: Collection[int]) -> Decoded:
        return self.code.decode([self._outputs[shard] for shard in survivors], survivors)

    def _requests(self) -> Iterator[Request]:
        return (request for item in self.items for request, _ in item.waiters)

    def _deadline(self, request: Request) -> float:
        if request.deadline is not None:
            return request.deadline
        return inf if self.unsent else self._patience

    def _reached(self, moment: float, now: float) -> bool:
        """Whether `moment` has come. If not, the round is reviewed again by then."""
        if now < moment:
            self.review_at = min(self.review_at, moment)
        return now >= moment
