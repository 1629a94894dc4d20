"""Serves requests that state an agreement: chooses their first reads, and which of those need an exact one."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from math import inf
from random import Random
from typing import TypeVar

from gcc_ray.codes.base import Array, Read
from gcc_ray.outputs.answer import Judge
from gcc_ray.scheduling.quality.audit import Audit
from gcc_ray.scheduling.quality.evidence import SharedFindings
from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.quality.thresholds import WORTHWHILE, Cutoff, Thresholds
from gcc_ray.scheduling.queue.batching import Batch
from gcc_ray.scheduling.requests import EXACT, Answer, Request
from gcc_ray.scheduling.state import FirstRead, Item, Piece
from gcc_ray.scheduling.workers.latency import CallTimes

Key = TypeVar("Key")
Value = TypeVar("Value")
# The most sets of labels that are remembered for each caller.
MOST_KINDS = 32
# The most stated agreements that are remembered for each.
MOST_ASKED = 8
# Inputs that a set of labels must have had before any is sampled, since one that never comes again would gain nothing.
FAMILIAR = 16
# The most inputs in a call of samples, unless every input is sampled. Small calls spread them over the traffic.
SAMPLED_AT_ONCE = 4


@dataclass
class Asked:
    """The counts for one stated agreement.

    - `answers`: the number of answers, by whether they were exact.
    - `credit`: the samples that its traffic has earned and not yet had.
    """

    answers: Counter[bool] = field(default_factory=Counter)
    credit: float = 0


@dataclass
class _Kind:
    """Answers that are judged alike: the model's own classes, or those of one set of labels."""

    thresholds: Thresholds = field(default_factory=Thresholds)
    asked: OrderedDict[float, Asked] = field(default_factory=OrderedDict)
    inputs: int = 0


class Agreements:
    """Keeps the thresholds for each kind of answer, and applies them to the requests that state an agreement.

    Each caller has thresholds of its own, since one's photos say nothing of another's.
    """

    def __init__(self, times: CallTimes, ladder: Ladder, audit: Audit | None) -> None:
        self._times, self._ladder, self._audit = times, ladder, audit
        self._kinds: dict[str, OrderedDict[Hashable, _Kind]] = defaultdict(OrderedDict)  # By caller.
        self._random = Random(0)

    def batch(
        self, head: Item, exact: Batch, depth_of: Callable[[Read], int], now: float
    ) -> tuple[Batch, FirstRead | None]:
        """Turns an exact batch into a cheap one, if its head states an agreement that allows that.

        `depth_of` gives the depth that suits a read. Returns the batch to send, and the rule for its answers if it is
        cheap.
        """
        if not ((request := head.request).agreement and (costs := self._costs())):
            return exact, None
        kind, asked = self._find(request)
        kind.inputs += exact.depth
        rate = kind.thresholds.rate(costs, request.agreement) if kind.inputs > FAMILIAR else 0
        few = exact.depth if rate >= 1 else min(exact.depth, SAMPLED_AT_ONCE)
        if rate >= 1 or asked.credit >= few:
            read = kind.thresholds.next_to_sample(costs, request.agreement)
            if self._has_time(request, read, few, now):
                asked.credit = max(asked.credit - few, 0)
                return Batch(read, few), FirstRead(inf)
        batch, first_read = exact, None
        if cutoff := kind.thresholds.cutoff(costs, request.agreement):
            depth = depth_of(cutoff.read)
            if self._saves(cutoff, depth) and self._has_time(request, cutoff.read, depth, now):
                batch, first_read = Batch(cutoff.read, depth), FirstRead(cutoff.lead)
        # At random, so that no rhythm of the traffic can keep some inputs out of the samples.
        earned = self._random.uniform(0, 2 * rate) * batch.depth
        asked.credit = min(asked.credit + earned, 4 * SAMPLED_AT_ONCE)
        return batch, first_read

    def suits(self, piece: Piece, head: Item) -> bool:
        """Whether a piece may have the first read that was chosen for the head of its queue."""
        own, other = piece.items[0].request, head.request
        return own.agreement == other.agreement and _key(own) == _key(other)

    def read_cheaply(self, item: Item, read: Read, output: Array, now: float) -> None:
        """Takes an item's first read, and gives it as the answer unless it needs an exact read."""
        assert item.first_read
        item.first_read = FirstRead(item.first_read.threshold, (read, output))
        if item.small and self._judge(item.request).lead(output) > item.first_read.threshold:
            item.implicit_deadline = now
        else:
            item.needs_exact = True
            if item.request.deadline is None:
                item.small = None

    def read_exactly(self, item: Item, exact: Array) -> None:
        """Takes the two reads of an item as a sample, if it was chosen for one before its lead was known."""
        if not (self._audit and (first := item.first_read) and first.result and first.threshold == inf):
            return
        read, output = first.result
        request, item.first_read = item.request, FirstRead(inf)
        judge, key = self._judge(request), self._audit.identify(item.input)
        thresholds = self._find(request)[0].thresholds

        def observe(agreement: float) -> None:
            thresholds.observe(read, key, judge.lead(output), agreement == 1, request.agreement)

        self._audit.compare(judge, output, exact, observe)
        self._audit.observe(read.name, output, exact, key)

    def finished(self, request: Request) -> None:
        if request.agreement:
            _, asked = self._find(request)
            asked.answers.update(each.exact for each in request.outcomes.values() if isinstance(each, Answer))

    def share(self, everything: bool) -> SharedFindings:
        """Gives the samples that it has taken since it was last asked, or with `everything`, all that it has."""
        found = {
            (caller, key): kind.thresholds.evidence.share(everything)
            for caller, kinds in self._kinds.items()
            for key, kind in kinds.items()
        }
        return {key: findings for key, findings in found.items() if findings.samples}

    def pool(self, shared: SharedFindings) -> None:
        """Takes in other coordinators' samples."""
        for (caller, key), findings in shared.items():
            kind = _recall(self._kinds[caller], key, _Kind, MOST_KINDS)
            kind.inputs += FAMILIAR
            kind.thresholds.pool(findings)

    def __iter__(self) -> Iterator[tuple[str, float, Asked, Cutoff | None]]:
        """Each agreement that a caller has asked for lately, and the cutoff that serves it."""
        for caller, kinds in self._kinds.items():
            for kind in kinds.values():
                for agreement, asked in kind.asked.items():
                    yield caller, agreement, asked, kind.thresholds.cutoff(self._costs(), agreement)

    def _find(self, request: Request) -> tuple[_Kind, Asked]:
        kind = _recall(self._kinds[request.caller.name], _key(request), _Kind, MOST_KINDS)
        return kind, _recall(kind.asked, request.agreement, Asked, MOST_ASKED)

    def _judge(self, request: Request) -> Judge:
        assert self._audit
        return request.judge or self._audit.output

    def _costs(self) -> dict[Read, float]:
        """The work of each useful read.

        The ladder's rungs would not do, since reads that are close in time take turns on it as their timings drift.
        """
        if not self._audit:
            return {}
        return {read: self._times.work(read.name) for read in self._ladder.useful}

    def _saves(self, cutoff: Cutoff, depth: int) -> bool:
        """Whether a cutoff saves time in a batch of this depth. On a GPU's floor, a cheaper read is no quicker."""
        cheap, exact = (self._times.seconds(self._times.typical, r, depth) for r in (cutoff.read.name, EXACT))
        return cheap / exact + cutoff.rereads < (1 + WORTHWHILE) / 2

    def _has_time(self, request: Request, read: Read, depth: int, now: float) -> bool:
        """Whether an exact read could follow by the deadline."""
        times = self._times
        both = sum(times.late(times.seconds(times.typical, each, depth)) for each in (read.name, EXACT))
        return request.deadline is None or now + both + times.service_time <= request.deadline


def _key(request: Request) -> Hashable:
    return request.judge.key if request.judge else None


def _recall(entries: OrderedDict[Key, Value], key: Key, new: Callable[[], Value], most: int) -> Value:
    """Finds or makes an entry, and forgets the one that was used longest ago if there are too many."""
    if key not in entries:
        entries[key] = new()
    entries.move_to_end(key)
    if len(entries) > most:
        entries.popitem(last=False)
    return entries[key]
