"""Gets the audit its samples, from inputs that have been answered already."""

from collections import deque
from collections.abc import Sequence
from math import inf

from gcc_ray.codes.base import Array, Read
from gcc_ray.scheduling.quality.audit import Audit
from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.requests import Answer
from gcc_ray.scheduling.state import Call, Item, Piece, Purpose, Worker
from gcc_ray.scheduling.workers.latency import Times

# Answers for each read that the audit asks for: while it learns, and afterwards.
IDLE_INTERVAL = 0.5, 16
# Answers under a deadline after which its read neither waits for idle hardware nor gives way. That costs 3% and 0.5%.
BUSY_INTERVAL = 16, 100
# A pool that is never idle makes only some of the reads, so it takes the second interval after so many samples.
ENOUGH = 200
# Until then, if all deadlines are so many calls long, a small answer counts as several: second reads would help.
ROOMY, EAGER = 5, 4
# Only answers that were small, or took this share of their time, count. With more room, no read is about to shrink.
PRESSED = 0.25
# The least seconds between its reads. For a quick model, a call costs the coordinator more than it does the worker.
PAUSE = 0.05, 0.5
# Spares to decode in one tick. Other requests wait meanwhile.
DECODINGS = 16, 2
# Seconds without an answer after which no caller's pixels are kept.
KEPT_FOR = 2.0


class Sampler:
    """Makes the audit's samples.

    They are free where a spare and its originals are all back, and otherwise cost a read.
    """

    def __init__(self, audit: Audit | None, ladder: Ladder, times: Times) -> None:
        self._audit, self._ladder, self._times = audit, ladder, times
        self._answered: deque[tuple[Item, Sequence[Item], set[str]]] = deque(maxlen=32)
        self._spared: deque[Item] = deque(maxlen=DECODINGS[0])
        self._credit = 0.0
        self._unsampled = 0
        self._learnt = False
        self._answered_at = self._sent_at = -inf

    def answered(self, item: Item, tightest: float, now: float) -> None:
        """Notes an input that may be sampled. `tightest` is the shortest of the recent deadlines."""
        # Where an input was singled out, the rest would be no fair sample.
        singled_out = item.needs_exact or item.suspicion or item.first_read
        if self._audit and item.codeword.code.elastic and not singled_out:
            self._answered.append((item, item.siblings, set()))
            self._credit = min(self._credit + 1 / IDLE_INTERVAL[self._calibrated], 8)
            self._unsampled += self._weight(item, tightest, now)
            self._answered_at = now

    def spared(self, items: Sequence[Item]) -> None:
        """Notes that a mixture of these items has come back, from which samples can be taken."""
        if self._audit:
            self._spared.extend(item for item in items if item not in self._spared)

    def wants_sample(self, now: float) -> bool:
        return self._credit >= 1 and bool(self._answered) and self._pause_is_over(now)

    def overdue(self, now: float) -> bool:
        settled = self._calibrated or (self._tries >= ENOUGH and not self._ladder.monitor.in_doubt)
        interval = 1 if self._must_learn_first else BUSY_INTERVAL[settled]
        return self._unsampled >= interval and self._pause_is_over(now)

    def call(self, worker: Worker, now: float) -> Call | None:
        if overdue := self.overdue(now):
            self._unsampled = 0
        if not (overdue or self.wants_sample(now)) or not (piece := self._next()):
            return None
        self._credit, self._sent_at = self._credit - (not overdue), now
        if piece.source and isinstance(known := piece.source.outcome, Answer):  # It has had a second read.
            self.read(piece, known.output)
            return None
        return Call(worker, Purpose.AUDIT, [piece])

    def read(self, piece: Piece, output: Array) -> None:
        """Takes the output of one of the audit's own reads. A mixture comes by way of `spared`."""
        item = piece.items[0]
        if piece.source and item.small:
            self._observe(item, item.small.read, item.small.output, output)
        elif piece.rung and isinstance(item.outcome, Answer):
            self._observe(item, piece.rung.name, output, item.outcome.output)

    def tick(self, now: float) -> None:
        """Decodes inputs whose exact output is known as if their own shards had been lost."""
        if not self._audit:
            return
        reads = [rung.name for rung in self._ladder.measured] or list(self._audit.samples)
        self._learnt = bool(reads) and all(map(self._is_sampled_enough, reads))
        if now > self._answered_at + KEPT_FOR:
            self._answered.clear()
        closed = [item for item in self._spared if not (item.open or item.reads)]
        for item in closed:
            self._spared.remove(item)
        exact = [(item, item.outcome) for item in closed if isinstance(item.outcome, Answer)]
        for item, answer in exact[: DECODINGS[self._learnt]]:
            if (estimate := item.codeword.estimate_without_original(item.index)) is not None:
                self._observe(
                    item, item.codeword.source_of_estimate(item.index), estimate, answer.output, free=True
                )

    def _weight(self, item: Item, tightest: float, now: float) -> int:
        """How many answers an item counts as.

        Enough of them earn the audit a read that does not wait for idle hardware.
        """
        if self._must_learn_first:
            return item.may_shrink or bool(item.request.agreement)
        if not (item.may_shrink and _was_pressed(item, now)):
            return 0
        roomy = tightest > ROOMY * self._times.one
        return EAGER if item.small and roomy and self._tries < ENOUGH else 1

    @property
    def _tries(self) -> int:
        return self._audit.tries.total() if self._audit else 0

    def _is_sampled_enough(self, read: str) -> bool:
        """Whether a read is known, or else the traffic repeats itself so much that more tries would not help."""
        assert self._audit
        repeats = self._audit.tries[read] - self._audit.samples[read]
        return self._audit.agreement(read) is not None or repeats >= self._audit.output.samples_needed[0]

    @property
    def _must_learn_first(self) -> bool:
        """Whether nothing can be recovered yet, since a read of unknown agreement may not be used."""
        return bool(self._audit and self._audit.output.least_agreement and not self._learnt)

    @property
    def _calibrated(self) -> bool:
        return self._learnt and not self._ladder.monitor.in_doubt

    def _pause_is_over(self, now: float) -> bool:
        return now >= self._sent_at + PAUSE[self._calibrated]

    def _next(self) -> Piece | None:
        while self._answered:
            if piece := self._piece(*self._answered[-1]):
                self._answered.rotate()
                return piece
            self._answered.pop()
        return None

    def _piece(self, item: Item, siblings: Sequence[Item], tried: set[str]) -> Piece | None:
        """The read of this item that the audit needs most."""
        codeword = item.codeword
        if item.outcome is None or (item.small and isinstance(item.outcome, Answer)):
            piece = Piece(Purpose.AUDIT, [item]) if item.small and not tried else None
        elif self._ladder.measured and not item.small:
            untried = (rung for rung in self._ladder.measured if rung.name not in tried)
            rung = min(untried, key=self._priority, default=None)
            piece = Piece(Purpose.AUDIT, [item], rung) if rung else None
        else:
            shard = codeword.layout.mixture.get(item.index)
            if self._ladder.measured or tried or shard is None or shard in codeword.outputs:
                return None
            piece = Piece.of(Purpose.AUDIT, siblings, shard)
            if not all(isinstance(other.outcome, Answer) and not other.reads for other in piece.items):
                return None
        if piece:
            tried.add(piece.rung.name if piece.rung else "")
        return piece

    def _priority(self, rung: Read) -> float:
        assert self._audit
        return self._ladder.monitor.priority(rung, self._audit.tries[rung.name])

    def _observe(self, item: Item, read: str, recovered: Array, exact: Array, free: bool = False) -> None:
        assert self._audit
        self._audit.observe(read, recovered, exact, self._audit.identify(item.input))
        self._ladder.monitor.audited(read)
        # Spares are all of one size, so the other rungs need samples as much as before.
        if not (free and self._ladder.measured):
            self._unsampled = 0


def _was_pressed(item: Item, now: float) -> bool:
    arrival = item.request.arrival
    return bool(item.small) or now - arrival >= PRESSED * (item.deadline - arrival)
