"""The reads that are worth using, by their measured time and agreement, and the answers that they give."""

from collections.abc import Sequence

from gcc_ray.codes.base import Array, Rung
from gcc_ray.scheduling.audit import Audit
from gcc_ray.scheduling.records import EXACT, Answer, Item, Policy, name_of
from gcc_ray.scheduling.timing import Times

# A rung must take less than this share of the time of every better one, in a full batch.
SAVING = 0.9
# Agreements that are nearer than this may be in the wrong order by chance.
NOISE = 0.05


class Ladder:
    def __init__(self, times: Times, audit: Audit | None, policy: Policy) -> None:
        self.measured: Sequence[Rung] = ()
        self.rungs: list[Rung | None] = [None]  # In use, from the exact read to the quickest.
        self._times, self._audit, self._policy = times, audit, policy

    def refresh(self) -> None:
        """Leaves out a rung that saves no time, that a quicker one beats, or that is not sure enough."""

        def seconds(rung: Rung | None) -> float:
            return self._times.seconds(self._times.typical, name_of(rung), self._policy.worker_batch)

        sure = [rung for rung in self.measured if (self._agreement(rung) or 0) >= self._policy.min_agreement]
        self.rungs = [None]
        for rung in sure:
            own = self._agreement(rung)
            rivals = (self._agreement(other) or 0 for other in sure if seconds(other) < seconds(rung))
            beaten = own is not None and max(rivals, default=0) > own + NOISE
            if not beaten and seconds(rung) < SAVING * seconds(self.rungs[-1]):
                self.rungs.append(rung)

    def answer(self, read: str, output: Array) -> Answer | None:
        """None if it is not sure enough to be given."""
        agreement = self._audit.expected_agreement(read, output) if self._audit else None
        return Answer(output, read, agreement) if (agreement or 0) >= self._policy.min_agreement else None

    def offer(self, item: Item, rung: Rung, output: Array) -> None:
        """A small read is back. The item keeps the best that it has had."""
        answer = self.answer(rung.name, output)
        item.spoilt |= not (answer or item.small)
        item.small = self._best(item.small, answer)

    def estimate(self, item: Item) -> Answer | None:
        """The best recovered answer that there is for an item."""
        output = item.codeword.estimate(item.index)
        decoded = (
            None if output is None else self.answer(item.codeword.source_of_estimate(item.index), output)
        )
        return self._best(item.small, decoded)

    def sureness(self, item: Item) -> float:
        """Of its small read's answer. Until the audit has learnt better, that is the model's own confidence."""
        assert item.small
        if item.small.expected_agreement is not None:
            return item.small.expected_agreement
        return self._audit.scoring.decidedness(item.small.output)[1] if self._audit else 0

    def worth(self, read: str) -> float:
        """Orders reads: one that is used and takes longer is better."""
        return float("inf") if read == EXACT else self._times.costs[read]

    def _best(self, *answers: Answer | None) -> Answer | None:
        return max(filter(None, answers), key=lambda answer: self.worth(answer.read), default=None)

    def _agreement(self, rung: Rung) -> float | None:
        return self._audit.agreement(rung.name) if self._audit else None
