"""Gets the audit its samples, from inputs that have been answered already."""

from collections import deque
from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from gcc_ray.codes.base import Array, Read
from gcc_ray.scheduling.quality.audit import Audit
from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.requests import Answer
from gcc_ray.scheduling.state import Call, Item, Piece, Purpose, Worker
from gcc_ray.scheduling.workers.latency import CallTimes


class Pace(NamedTuple):
    """How quickly the audit takes samples.

    - `idle_interval`: the answers for each sample that is taken on idle hardware.
    - `busy_interval`: the answers under a deadline after which a sample no longer waits for idle hardware.
    - `pause`: the least seconds between samples. For a quick model, a call costs the cell more than the worker.
    - `decodings`: the spares to decode in one tick. Other requests wait meanwhile.
    """

    idle_interval: float
    busy_interval: int
    pause: float
    decodings: int


# On a pool that is never idle, these take 3% and 0.5% of its time.
LEARNING = Pace(idle_interval=0.5, busy_interval=16, pause=0.05, decodings=16)
SETTLED = Pace(idle_interval=16, busy_interval=100, pause=0.5, decodings=2)
# A pool that is never idle makes only some of the reads, so it counts as settled after this many samples.
ENOUGH = 200
# If all deadlines are this many service times long, second reads would help, and the audit is eager to learn.
ROOMY = 5
# While it is eager, a small answer counts as this many.
EAGER = 4
# An exact answer counts only if it took this share of its time. With more room, no read is about to shrink.
PRESSED = 0.25
# Seconds without an answer after which no caller's pixels are kept.
KEPT_FOR = 2.0
# Each sample in a row that a request cuts short doubles the pause before the next, up to so many times its length.
MOST_BACK_OFF = 32


class Sampler:
    """Takes the audit's samples, each of which compares a cheap read with an exact one.

    A sample is free where a spare and its originals have all come back, and otherwise costs a read.
    """

    def __init__(self, audit: Audit | None, ladder: Ladder, times: CallTimes) -> None:
        self._audit, self._ladder, self._times = audit, ladder, times
        self._answered: deque[tuple[Item, Sequence[Item], set[str]]] = deque(maxlen=32)
        self._spared: deque[Item] = deque(maxlen=LEARNING.decodings)
        self._credit = 0.0
        self._unsampled, self._back_off = 0, 1
        self._learnt = False
        self._answered_at = self._sent_at = -inf

    def answered(self, item: Item, tightest: float, now: float) -> None:
        """Notes an input that may be sampled. `tightest` is the shortest of the recent deadlines."""
        # Where an input was singled out, the rest would be no fair sample.
        singled_out = item.needs_exact or item.suspicion or item.first_read
        if self._audit and item.codeword.code.elastic and not singled_out:
            self._answered.append((item, item.siblings, set()))
            self._credit = min(self._credit + 1 / self._pace.idle_interval, 8)
            self._unsampled += self._weight(item, tightest, now)
            self._answered_at = now

    def spared(self, items: Sequence[Item]) -> None:
        """Notes that a mixture of these items has come back, from which samples can be taken."""
        if self._audit:
            self._spared.extend(item for item in items if item not in self._spared)

    def wants_sample(self, now: float) -> bool:
        """Whether the audit could use an idle worker."""
        rested = now >= self._sent_at + self._back_off * self._pace.pause
        return self._credit >= 1 and bool(self._answered) and rested

    def ended(self, dropped: bool) -> None:
        """Notes the end of one of its calls. Those that fit in no gap between requests only slow the requests."""
        self._back_off = min(2 * self._back_off, MOST_BACK_OFF) if dropped else 1

    def overdue(self, now: float) -> bool:
        """Whether a sample has waited so long that it may take a worker from real work."""
        if self._must_learn_first:
            interval = 1
        elif self._tries >= ENOUGH and not self._ladder.monitor.in_doubt:
            interval = SETTLED.busy_interval
        else:
            interval = self._pace.busy_interval
        return self._unsampled >= interval and now >= self._sent_at + self._pace.pause

    def call(self, worker: Worker, now: float) -> Call | None:
        if overdue := self.overdue(now):
            self._unsampled = 0
        if not (overdue or self.wants_sample(now)) or not (piece := self._next()):
            return None
        self._sent_at = now
        if not overdue:
            self._credit -= 1
        if piece.source and isinstance(known := piece.source.outcome, Answer):  # It has had a second read.
            self.read(piece, known.output)
            return None
        return Call(worker, Purpose.AUDIT, [piece])

    def read(self, piece: Piece, output: Array) -> None:
        """Takes the output of one of the audit's own reads, unless that is a mixture, which goes to `spared`."""
        item = piece.items[0]
        if piece.source and item.small:
            self._observe(item, item.small.read, item.small.output, output)
        elif piece.rung and isinstance(item.outcome, Answer):
            self._observe(item, piece.rung.name, output, item.outcome.output)

    def read_again(self, item: Item, exact: Array) -> None:
        """Tells the audit whether an unsure answer agreed with its second read."""
        if self._audit and item.small:
            key = self._audit.identify(item.input)
            self._audit.observe_unsure(item.small.read, item.small.output, exact, key)

    def tick(self, now: float) -> None:
        """Takes the free samples: it decodes inputs whose exact output is known, as if their own shards were lost."""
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
        pace = SETTLED if self._learnt else LEARNING
        for item, answer in exact[: pace.decodings]:
            if (estimate := item.codeword.estimate_without_original(item.index)) is not None:
                self._observe(
                    item, item.codeword.source_of_estimate(item.index), estimate, answer.output, free=True
                )

    def _weight(self, item: Item, tightest: float, now: float) -> int:
        """How many answers an input counts as, towards a sample that does not wait for idle hardware."""
        if self._must_learn_first:
            return 1 if item.may_shrink or item.request.agreement else 0
        if not (item.may_shrink and _was_pressed(item, now)):
            return 0
        roomy = tightest > ROOMY * self._times.service_time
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
    def _pace(self) -> Pace:
        return SETTLED if self._learnt and not self._ladder.monitor.in_doubt else LEARNING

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
