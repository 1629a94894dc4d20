"""Finds the least work at which a stated share of answers agrees with the exact model.

Each input is read cheaply, and read again exactly if the cheap answer's lead is not above a threshold. The threshold
comes from a random sample of inputs that were read both ways, whatever their leads.
"""

from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from math import inf, log, log1p
from typing import NamedTuple

import numpy as np

from gcc_ray.codes.base import Array, Read

# The most samples that are kept of one read.
WINDOW = 4000
# The chance that one read's threshold gives less agreement than was asked for, since its sample was lucky. The
# cheapest of about five reads is taken, which favours a lucky one, so the risk in all is up to five times this.
RISK = 0.02
# A drift of the traffic is looked for in the latest samples, in runs of these lengths.
RUNS = 10, 30, 100, 300
# The traffic has drifted if the chance of a run's errors is below this.
UNLIKELY = 0.01
# Samples that each read gets before the most promising one gets most of them.
FIRST_SAMPLES = 24
# With many samples, about this share of the disagreements that a caller allows can be spent.
SPENDABLE = 0.6
# The share of inputs that are sampled while learning. Each holds until the stated agreement would allow as many
# disagreements in the samples as its key.
RATES = {5: 1.0, 20: 1 / 8}
# The share of inputs that are sampled afterwards.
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


class _Sample(NamedTuple):
    """An input that was read both ways.

    - `missed`: whether it disagreed, and the threshold of its time would have given its cheap answer.
    """

    lead: float
    agreed: bool
    missed: bool


class _Fit(NamedTuple):
    """A `Cutoff`'s figures that do not depend on what its read costs."""

    lead: float
    rereads: float
    agreement: float
    samples: int


class Thresholds:
    """The samples of one kind of answer, by read, and the cutoffs that they support."""

    def __init__(self) -> None:
        self._samples: dict[str, dict[Hashable, _Sample]] = {}
        self._tries: dict[str, int] = {}
        self._novel = deque([True], maxlen=50)
        self._fits: dict[tuple[float, bool, Read], _Fit | None] = {}
        self._turn = self._alert = 0

    def observe(self, read: Read, key: Hashable, lead: float, agreed: bool, agreement: float) -> None:
        """Takes a sample for a request that asked for that `agreement`. A repeated input replaces its earlier one."""
        fit, samples = self._fit(read, agreement, True), self._samples.setdefault(read.name, {})
        self._novel.append(samples.pop(key, None) is None)
        samples[key] = sample = _Sample(lead, agreed, bool(fit and not agreed and lead > fit.lead))
        if len(samples) > WINDOW:
            del samples[next(iter(samples))]
        self._tries[read.name] = self._tries.get(read.name, 0) + 1
        self._alert = max(self._alert - 1, 0)
        if sample.missed:
            self._alert = round(ALERT_FOR / (1 - agreement))
            self._forget_before_a_drift(read.name, 1 - agreement)
        if not agreed or self._tries[read.name] % REFIT_EVERY == 0:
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
        if min(self._tries.get(read.name, 0) for read in costs) < FIRST_SAMPLES:
            return 1
        favourite = self.cutoff(costs, agreement, proven=False)
        allowed = favourite.samples * (1 - agreement) if favourite else inf
        learning = next((rate for most, rate in RATES.items() if allowed < most), 0)
        if learning and not self.cutoff(costs, agreement):
            learning = 1  # Until the bound allows it, a promising read saves nothing.
        if favourite and favourite.samples >= WINDOW - REFIT_EVERY:
            learning = 0
        novelty = sum(self._novel) / len(self._novel)
        return max(learning * novelty, ALERT_RATE if self._alert else STEADY_RATE)

    def next_to_sample(self, costs: Mapping[Read, float], agreement: float) -> Read:
        """The read to sample next: mostly the one in use or the most promising, and at times another."""
        least = min(costs, key=lambda read: self._tries.get(read.name, 0))
        favourite = self.cutoff(costs, agreement, proven=False)
        in_use = self.cutoff(costs, agreement) or favourite
        if not (favourite and in_use) or self._tries.get(least.name, 0) < FIRST_SAMPLES:
            return least
        self._turn += 1
        hopeful = (read for read in costs if self.cutoff({read: costs[read]}, agreement, proven=False))
        turns = [min(hopeful, key=lambda read: self._tries[read.name]), *[in_use.read, favourite.read] * 3]
        return in_use.read if self._alert else turns[self._turn % len(turns)]

    def _fit(self, read: Read, agreement: float, proven: bool) -> _Fit | None:
        if (agreement, proven, read) not in self._fits:
            samples = list(self._samples.get(read.name, {}).values())
            share = 1 - agreement
            allowed = allowed_errors(len(samples), share) if proven else int(SPENDABLE * share * len(samples))
            if len(self._fits) > 256:  # Callers may ask for any number of agreements.
                self._fits.clear()
            self._fits[agreement, proven, read] = _threshold(samples, allowed)
        return self._fits[agreement, proven, read]

    def _forget_before_a_drift(self, read: str, share: float) -> None:
        """Keeps only the latest samples if too many of them were missed. The other reads' are out of date too."""
        samples = list(self._samples[read].items())
        for run in (samples[-length:] for length in RUNS):
            errors = sum(sample.missed for _, sample in run)
            if 1 - _at_most(len(run), share)[errors - 1] < UNLIKELY:
                self._samples, self._tries = {read: dict(run)}, {read: len(run)}
                return


def _threshold(samples: Sequence[_Sample], allowed: int) -> _Fit | None:
    """The lowest lead above which at most so many samples disagree."""
    if allowed < 0 or not samples:
        return None
    wrong = sorted((sample.lead for sample in samples if not sample.agreed), reverse=True)
    threshold = wrong[allowed] if allowed < len(wrong) else -inf
    rereads = sum(sample.lead <= threshold for sample in samples)
    errors = sum(lead > threshold for lead in wrong)
    return _Fit(threshold, rereads / len(samples), 1 - errors / len(samples), len(samples))


@lru_cache(1024)
def allowed_errors(samples: int, share: float) -> int:
    """The most errors among so many samples that still show the errors' true share to be lower, or -1.

    This is the one-sided Clopper-Pearson bound. Errors only grow as a threshold falls, so choosing the lowest
    threshold that passes it adds no risk.
    """
    return int(np.searchsorted(_at_most(samples, share), RISK, "right")) - 1


def _at_most(trials: int, chance: float) -> Array:
    """The binomial distribution's chances of at most 0, 1, 2, ... successes."""
    counts, chance = np.arange(trials), min(max(chance, 1e-12), 1 - 1e-12)
    steps = np.log((trials - counts) / (counts + 1)) + log(chance) - log1p(-chance)
    return np.asarray(np.exp(trials * log1p(-chance) + np.append(0, steps.cumsum())).cumsum())
