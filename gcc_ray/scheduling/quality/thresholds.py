"""Finds the least work at which a stated share of answers agrees with the exact model.

Each input is read cheaply, and read again exactly if the cheap answer's lead is not above a threshold. The threshold
comes from a random sample of inputs that were read both ways, whatever their leads.
"""

from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from math import inf, sqrt
from typing import NamedTuple

from gcc_ray.codes.base import Read
from gcc_ray.scheduling.quality.bounds import allowed_errors, chance_of_at_least
from gcc_ray.scheduling.quality.evidence import WINDOW, Evidence, Findings, Sample

# A drift of the traffic is looked for in the latest samples, in runs of these lengths.
RUNS = 10, 30, 100, 300
# The traffic has drifted if the chance of a run's errors is below this.
UNLIKELY = 0.002
# Samples that each read gets before the most promising one gets most of them.
FIRST_SAMPLES = 24
# The read that is likeliest to agree gets all of the first samples while it promises less work than this.
PROMISING = 0.65
# With many samples, about this share of the disagreements that a caller allows can be spent.
SPENDABLE = 0.5
# Every input is sampled until a threshold is proven, or until the samples would allow so many disagreements.
PATIENCE = 20
# Afterwards the share that is sampled is the work that more samples would likely save, but at most this.
LEARNING_RATE = 1 / 8
# It is at least this, so that a drift shows.
STEADY_RATE = 1 / 32
# The share that is sampled after a sample that the threshold would have got wrong, to see a drift soon.
ALERT_RATE = 1 / 2
# That alert lasts for as many samples as would allow this share of a disagreement.
ALERT_FOR = 0.6
# A way to answer is used only if it takes under this share of the exact reads' work.
WORTHWHILE = 0.95
# Samples after which the thresholds are chosen anew, unless one disagrees sooner.
REFIT_EVERY = 8


class Cutoff(NamedTuple):
    """A rule for a stated agreement: give a cheap read's answer if it is sure enough, and otherwise read exactly.

    - `read`: the cheap read.
    - `work`: the mean work for an input, in exact reads.
    - `lead`: the lead above which a cheap answer is given.
    - `rereads`: the share of inputs that are read again exactly.
    - `agreement`: the share of the samples that would have agreed under this rule.
    - `samples`: the number of samples that it rests on.
    """

    read: Read
    work: float
    lead: float
    rereads: float
    agreement: float
    samples: int


class _Fit(NamedTuple):
    """A `Cutoff`'s figures that do not depend on what its read costs."""

    lead: float
    rereads: float
    agreement: float
    samples: int


class Thresholds:
    """The samples of one kind of answer, by read, and the cutoffs that they support."""

    def __init__(self) -> None:
        self.evidence = Evidence()
        self._novel = deque([True], maxlen=50)
        self._fits: dict[tuple[float, bool, Read], _Fit | None] = {}
        self._turn = self._alert = 0

    def observe(self, read: Read, key: Hashable, lead: float, agreed: bool, agreement: float) -> None:
        """Takes a sample for a request that asked for that `agreement`."""
        fit = self._fit(read, agreement, True)
        sample = Sample(read.name, key, lead, agreed, missed=bool(fit and not agreed and lead > fit.lead))
        self._novel.append(self.evidence.add(sample))
        self._alert = max(self._alert - 1, 0)
        if sample.missed:
            self._alert = round(ALERT_FOR / (1 - agreement))
            self._forget_before_a_drift(read.name, 1 - agreement)
        if not agreed or self.evidence.tries[read.name] % REFIT_EVERY == 0:
            self._fits.clear()

    def pool(self, findings: Findings) -> None:
        self.evidence.pool(findings)
        self._fits.clear()

    def cutoff(self, costs: Mapping[Read, float], agreement: float, proven: bool = True) -> Cutoff | None:
        """The cheapest cutoff that is worth using, if any.

        Unless it must be `proven` by the bound, it is the one that more samples would likely give.
        """
        fits = ((read, self._fit(read, agreement, proven)) for read in costs)
        found = (Cutoff(read, costs[read] + fit.rereads, *fit) for read, fit in fits if fit)
        return min(
            (each for each in found if each.work < WORTHWHILE), key=lambda each: each.work, default=None
        )

    def rate(self, costs: Mapping[Read, float], agreement: float) -> float:
        """The share of inputs to sample. It is high while new samples would soon lower the work."""
        if allowed_errors(WINDOW, 1 - agreement) < 0:
            return 0
        in_use, favourite = self.cutoff(costs, agreement), self.cutoff(costs, agreement, proven=False)
        untried = min(self.evidence.tries[read.name] for read in costs) < FIRST_SAMPLES
        if untried and not (in_use or favourite):
            return 1
        if not favourite or favourite.samples >= WINDOW:
            learning = 0.0
        elif not in_use:
            learning = 1 if favourite.samples * (1 - agreement) < PATIENCE else 0
        else:
            # A read with few samples tends to promise more than it will keep.
            doubt = 0 if favourite.read == in_use.read else 1 / sqrt(favourite.samples)
            learning = min(in_use.work - favourite.work - doubt, LEARNING_RATE)
        novelty = sum(self._novel) / len(self._novel)
        return max(learning * novelty, ALERT_RATE if self._alert else STEADY_RATE)

    def next_to_sample(self, costs: Mapping[Read, float], agreement: float) -> Read:
        """The read to sample next: mostly the one in use or the most promising, and at times another."""
        tries, in_use = self.evidence.tries, self.cutoff(costs, agreement)
        least = min(costs, key=lambda read: tries[read.name])
        favourite = self.cutoff(costs, agreement, proven=False)
        if not in_use:
            surest = max(costs, key=lambda read: (read.rank, costs[read]))
            fit = self._fit(surest, agreement, proven=False)
            if costs[surest] + (fit.rereads if fit else 0) < PROMISING:
                return surest
            if not favourite or tries[least.name] < FIRST_SAMPLES:
                return least
        in_use, favourite = in_use or favourite, favourite or in_use
        assert in_use and favourite
        self._turn += 1
        hopeful = (
            read
            for read in costs
            if tries[read.name] < FIRST_SAMPLES or self.cutoff({read: costs[read]}, agreement, proven=False)
        )
        other = min(hopeful, key=lambda read: tries[read.name], default=least)
        turns = [other, *[in_use.read, favourite.read] * 3]
        return in_use.read if self._alert else turns[self._turn % len(turns)]

    def _fit(self, read: Read, agreement: float, proven: bool) -> _Fit | None:
        if (agreement, proven, read) not in self._fits:
            if len(self._fits) > 256:  # Callers may ask for any number of agreements.
                self._fits.clear()
            self._fits[agreement, proven, read] = _fitted(self.evidence.of(read.name), 1 - agreement, proven)
        return self._fits[agreement, proven, read]

    def _forget_before_a_drift(self, read: str, share: float) -> None:
        """Keeps only the latest samples if too many of them were missed. The other reads' are out of date too."""
        samples = self.evidence.of(read)
        for run in (samples[-length:] for length in RUNS):
            if chance_of_at_least(sum(sample.missed for sample in run), len(run), share) < UNLIKELY:
                self.evidence.start_again(run)
                return


def _fitted(samples: Sequence[Sample], share: float, proven: bool) -> _Fit | None:
    """The lowest threshold that leaves at most this share of disagreements.

    The bound is for samples that are only ever added to, as the first are. The latest can only raise the threshold,
    and do so if the traffic slowly gets harder.
    """
    first, latest = samples[:WINDOW], samples[-WINDOW:]
    allowed = allowed_errors(len(latest), share) if proven else int(SPENDABLE * share * len(latest))
    if allowed < 0 or not latest:
        return None
    threshold = max(_lowest_lead(first, allowed), _lowest_lead(latest, allowed))
    rereads = sum(sample.lead <= threshold for sample in latest)
    errors = sum(sample.lead > threshold for sample in latest if not sample.agreed)
    return _Fit(threshold, rereads / len(latest), 1 - errors / len(latest), len(latest))


def _lowest_lead(samples: Sequence[Sample], allowed: int) -> float:
    """The lowest lead above which at most so many samples disagree."""
    wrong = sorted((sample.lead for sample in samples if not sample.agreed), reverse=True)
    return wrong[allowed] if allowed < len(wrong) else -inf
