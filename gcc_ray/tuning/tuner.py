"""Compares the codes by cross-validation, and chooses one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import t as student

from gcc_ray.codes import CodeSpec
from gcc_ray.codes.base import Array, Indices
from gcc_ray.tuning.fitting import Fitter
from gcc_ray.tuning.stragglers import Stragglers
from gcc_ray.tuning.trial import Trial

FOLDS = 4

Fit = Callable[[Indices], CodeSpec]


@dataclass(frozen=True)
class Candidate:
    """A kind of code with its cross-validated scores.

    `spec` is fitted to all batches. Each batch's scores are those of a fit to the other folds.
    """

    name: str
    spec: CodeSpec
    mse: Array
    agreement: Array


def families(trial: Trial, stragglers: Stragglers, n: int, any_size: bool) -> dict[str, Fit]:
    """How to fit each kind of code to some batches. The service's default comes first."""
    k = trial.inputs.shape[1]
    fitter, gcc = Fitter(trial, stragglers), CodeSpec("gcc", k, n)
    systematic = replace(gcc, points="systematic")

    def fixed(spec: CodeSpec) -> Fit:
        return lambda _: spec

    layouts = ["thumbnails", "strips", "squeezed"] if any_size else ["strips", "squeezed"]
    return {f"mosaic, {layout}": fixed(CodeSpec("mosaic", k, n, layout)) for layout in layouts} | {
        "replication": fixed(CodeSpec("replication", k, n)),
        "bacc": fixed(CodeSpec("bacc", k, n)),
        "gcc, lambda = 0": fixed(gcc),
        "gcc, tuned": lambda batches: fitter.lambdas(gcc, batches),
        "gcc, calibrated": lambda batches: fitter.decoder(gcc, batches),
        "gcc, systematic": lambda batches: fitter.lambda_dec(systematic, batches),
        "gcc, optimised points": lambda batches: fitter.lambda_dec(fitter.points(gcc, batches), batches),
    }


def cross_validate(trial: Trial, stragglers: Stragglers, fits: dict[str, Fit]) -> Iterator[Candidate]:
    batches = np.arange(len(trial.inputs))
    for name, fit in fits.items():
        mse, agreement = np.empty((2, len(batches)))
        for held_out in np.array_split(batches, FOLDS):
            scores = trial.score(fit(np.setdiff1d(batches, held_out)), stragglers)
            mse[held_out], agreement[held_out] = scores.mse[held_out], scores.agreement[held_out]
        yield Candidate(name, fit(batches), mse, agreement)


def choose(candidates: list[Candidate]) -> Candidate:
    """Picks the best in agreement, among the default and those that beat it by more than chance explains."""
    default, *others = candidates

    def wins(candidate: Candidate) -> bool:
        gains = candidate.agreement - default.agreement
        margin = student.ppf(0.975, len(gains) - 1) * gains.std(ddof=1) / np.sqrt(len(gains))
        return bool(gains.mean() > margin)

    return max([default, *filter(wins, others)], key=lambda candidate: candidate.agreement.mean())
