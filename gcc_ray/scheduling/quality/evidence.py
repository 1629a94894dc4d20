"""The samples that a stated agreement rests on, in a form that coordinators can pool."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

# So many of a read's first samples are kept for good, and as many of its latest.
WINDOW = 4000


class Sample(NamedTuple):
    """An input that was read both ways.

    - `read`: the name of the cheap read.
    - `key`: tells the input from others.
    - `missed`: whether it disagreed, and the threshold of its time would have given its cheap answer.
    """

    read: str
    key: Hashable
    lead: float
    agreed: bool
    missed: bool


class Findings(NamedTuple):
    """Some samples. The `epoch` counts the changes of the traffic, each of which made the earlier samples void."""

    epoch: int
    samples: Sequence[Sample]


# By the caller's name, and the kind of answer that they are of.
SharedFindings = Mapping[tuple[str, Hashable], Findings]


class Evidence:
    """The samples of one kind of answer. Pooling the same ones twice changes nothing.

    - `tries`: the samples of each read, with those of repeated inputs, which are no new evidence.
    """

    def __init__(self) -> None:
        self.tries: Counter[str] = Counter()
        self._epoch = 0
        self._samples: dict[str, dict[Hashable, Sample]] = defaultdict(dict)
        self._unshared: list[Sample] = []

    def of(self, read: str) -> list[Sample]:
        """A read's samples, from the oldest."""
        return list(self._samples[read].values())

    def add(self, sample: Sample) -> bool:
        """Takes a sample of its own, and gives whether its input is new."""
        self.tries[sample.read] += 1
        if new := self._keep(sample):
            self._unshared.append(sample)
            del self._unshared[:-WINDOW]
        return new

    def start_again(self, kept: Sequence[Sample]) -> None:
        """Begins a new epoch, with only these samples."""
        self.pool(Findings(self._epoch + 1, kept))
        self._unshared = list(kept)

    def pool(self, findings: Findings) -> None:
        """Takes in another coordinator's samples."""
        if findings.epoch > self._epoch:
            self._epoch, self._unshared = findings.epoch, []
            self._samples.clear()
            self.tries.clear()
        if findings.epoch == self._epoch:
            self.tries.update(sample.read for sample in findings.samples if self._keep(sample))

    def share(self, everything: bool) -> Findings:
        """Gives the samples that it has taken since it was last asked, or with `everything`, all that it has."""
        samples, self._unshared = self._unshared, []
        if everything:
            samples = [sample for own in self._samples.values() for sample in own.values()]
        return Findings(self._epoch, samples)

    def _keep(self, sample: Sample) -> bool:
        samples = self._samples[sample.read]
        if sample.key in samples:
            return False
        samples[sample.key] = sample
        if len(samples) > 2 * WINDOW:
            del samples[next(islice(samples, WINDOW, None))]
        return True
