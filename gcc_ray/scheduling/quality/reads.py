"""The reads that are worth using, by their measured time and agreement, and the answers that they give."""

from collections.abc import Sequence
from math import inf, sqrt

from gcc_ray.codes.base import Array, Read
from gcc_ray.scheduling.quality.audit import Audit
from gcc_ray.scheduling.quality.monitor import Monitor
from gcc_ray.scheduling.requests import EXACT, Answer, Judge, name_of
from gcc_ray.scheduling.state import Item, Piece, Policy
from gcc_ray.scheduling.workers.latency import CallTimes

# A rung must take less than this share of the time of every better one, in a full batch.
SAVING = 0.9
# A spare may take this many times as long as an exact read.
SPARE = 1.25


class Ladder:
    """Chooses the cheap reads to use, and turns their outputs into answers.

    - `measured`: the reads that every worker can make.
    - `useful`: of those, the ones that save time and that no quicker one beats.
    - `rungs`: the reads in use, from the best to the quickest: None for the exact read, and then the useful ones
      whose times are well apart.
    - `troubles`: why variants of the model are out of use, by their names.
    """

    def __init__(self, times: CallTimes, audit: Audit | None, policy: Policy, monitor: Monitor) -> None:
        self.measured: Sequence[Read] = ()
        self.useful: Sequence[Read] = ()
        self.rungs: list[Read | None] = [None]
        self.troubles: dict[str, str] = {}
        self._times, self._audit, self.policy, self.monitor = times, audit, policy, monitor
        self._known: dict[Read, None] = {}

    def learn(self, rungs: Sequence[Read]) -> None:
        self._known |= dict.fromkeys(rungs)
        self.refresh()

    def refresh(self) -> None:
        """Chooses the reads to use.

        It leaves out one that saves no time, that a quicker one beats, or that is not sure enough.
        """

        def seconds(rung: Read | None) -> float:
            return self._times.seconds(self._times.typical, name_of(rung), self.policy.worker_batch)

        faults = self.monitor.lacking(self._known) | self.monitor.faults()
        self.troubles = self.monitor.disagreements() | faults
        self.measured = [rung for rung in self._known if rung.variant not in faults]
        sound = (rung for rung in self.measured if rung.variant not in self.troubles)
        sure = [rung for rung in sound if (self._agreement(rung) or 0) >= self._least_agreement]
        sure.sort(key=seconds, reverse=True)
        self.useful = [
            rung
            for at, rung in enumerate(sure)
            if seconds(rung) < SAVING * seconds(None)
            and not any(self._agrees_more(quicker, rung) for quicker in sure[at + 1 :])
        ]
        self.rungs = [None]
        for rung in self.useful:
            if seconds(rung) < SAVING * seconds(self.rungs[-1]):
                self.rungs.append(rung)

    def agreement(self) -> float:
        """The agreement of the largest small read, or 0 until the audit knows it."""
        return next((self._agreement(rung) or 0 for rung in self.rungs if rung), 0)

    def at_most(self, share: float) -> Read | None:
        """The largest read that takes no more than this share of the exact one's time, or else the quickest."""
        times = self._times
        quick = (
            rung
            for rung in self.rungs
            if times.seconds(times.typical, name_of(rung)) <= share * times.service_time
        )
        return next(quick, self.rungs[-1])

    def spares(self, shard: Piece) -> list[Piece]:
        """The pieces to send for a spare shard.

        That is the best cheap read of the shard's images that costs no more, or else the shard itself. Where the
        workers offer no such thumbnail, since it would save no time, each image is read exactly once more.
        """
        if not shard.mixture:
            return [shard]
        count, times = len(shard.items), self._times
        affordable = (
            rung
            for rung in self.rungs
            if rung and times.seconds(times.typical, rung.name, count) <= SPARE * times.service_time
        )
        best = next(affordable, None)
        own = shard.rung if shard.rung in self.measured else None
        if best and (not own or self._agrees_more(best, own)):
            return [Piece(shard.purpose, shard.items, best)]
        if shard.rung and not own:
            return [Piece(shard.purpose, [item]) for item in shard.items]
        return [shard]

    def answer(self, read: str, output: Array, judge: Judge | None = None) -> Answer | None:
        """The answer from that read, or None if it is not sure enough to be given."""
        answer = self._audit.answer(read, output) if self._audit else Answer(output, read)
        if judge and (judge.expected_agreement(answer) or 0) < self.policy.min_agreement:
            return None
        return answer if (answer.expected_agreement or 0) >= self._least_agreement else None

    def offer(self, item: Item, rung: Read, output: Array) -> None:
        """Takes the output of a small read. The item keeps the best that it has had."""
        answer = self.answer(rung.name, output, item.request.judge)
        if not (answer or item.small):
            item.needs_exact = True
        item.small = self._best(item.small, answer)

    def estimate(self, item: Item) -> Answer | None:
        """The best recovered answer that there is for an item."""
        if (output := item.codeword.estimate(item.index)) is None:
            return item.small
        return self._best(
            item.small, self.answer(item.codeword.source_of_estimate(item.index), output, item.request.judge)
        )

    def worth(self, read: str) -> float:
        """A key that orders reads from worse to better. One that is in use and takes longer is better."""
        if read == EXACT:
            return inf
        return self._times.seconds(self._times.typical, read, self.policy.worker_batch)

    @property
    def _least_agreement(self) -> float:
        return max(self.policy.min_agreement, self._audit.output.least_agreement if self._audit else 0)

    def _best(self, *answers: Answer | None) -> Answer | None:
        return max(filter(None, answers), key=lambda answer: self.worth(answer.read), default=None)

    def _agreement(self, rung: Read) -> float | None:
        return self._audit.agreement(rung.name) if self._audit else None

    def _agrees_more(self, rung: Read, other: Read) -> bool:
        """Whether a read agrees more often than another. Unless the audit clearly says so, their ranks decide."""
        own, others = self._agreement(rung), self._agreement(other)
        favoured = rung.rank > other.rank
        if not self._audit or own is None or others is None:
            return favoured
        doubt = self._audit.output.noise / sqrt(min(self._audit.samples[read.name] for read in (rung, other)))
        return own >= others - doubt if favoured else own > others + doubt
