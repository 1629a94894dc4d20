"""Bounds on a share of errors, from samples that come one after another."""

from bisect import bisect_left
from functools import lru_cache
from math import log, log1p

import numpy as np

from gcc_ray.codes.base import Array

# The chance that a read is ever given a threshold which keeps less agreement than was asked for. The cheapest of
# about five reads is taken, which favours a lucky one, so the risk in all is up to five times this.
RISK = 0.02
# The bets against a share of errors: each is that the true share is this much of it, and has the weight beside it.
# Most is on no errors at all, which is the bet that pays soonest.
BETS = {1e-12: 0.6, 0.125: 0.1, 0.25: 0.1, 0.5: 0.1, 0.7: 0.1}


@lru_cache(1024)
def allowed_errors(samples: int, share: float) -> int:
    """The most errors among so many samples that still show the errors' true share to be lower, or -1.

    The bound holds however often it is looked at. A mixture of likelihood ratios is a martingale while the true share
    is `share`, so by Ville's inequality it ever reaches 1 / RISK with a chance of at most RISK. Errors only grow as a
    threshold falls, so choosing the lowest threshold that passes adds no risk.
    """
    share = _within_reason(share)
    bets, weights = np.array(list(BETS)), np.array(list(BETS.values()))
    for_error, for_agreement = np.log(bets), np.log1p(-bets * share) - log1p(-share)

    def is_too_many(errors: int) -> bool:
        ratios = np.log(weights) + errors * for_error + (samples - errors) * for_agreement
        return bool(np.logaddexp.reduce(ratios) < -log(RISK))

    return bisect_left(range(samples + 1), True, key=is_too_many) - 1


def chance_of_at_least(errors: int, samples: int, share: float) -> float:
    """The chance of so many errors or more among the samples, if their true share is that."""
    return float(_binomial(samples, _within_reason(share))[errors:].sum())


def _binomial(trials: int, chance: float) -> Array:
    """The chances of 0, 1, 2, ... successes."""
    counts = np.arange(trials)
    steps = np.log((trials - counts) / (counts + 1)) + log(chance) - log1p(-chance)
    return np.asarray(np.exp(trials * log1p(-chance) + np.append(0, steps.cumsum())))


def _within_reason(share: float) -> float:
    return min(max(share, 1e-12), 1 - 1e-12)
