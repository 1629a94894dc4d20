"""Fits GCC's settings to some of a trial's batches: its lambdas, its decoder and its design points."""

from dataclasses import replace
from functools import cache

import numpy as np

from gcc_ray.codes import GCC, CalibratedGCC, CodeSpec
from gcc_ray.codes.base import Array, Indices
from gcc_ray.codes.numerics.points import systematic
from gcc_ray.codes.numerics.spline import spline_matrix
from gcc_ray.tuning.stragglers import Stragglers
from gcc_ray.tuning.trial import Trial

# Each lambda_enc costs a run of the model over every shard; a lambda_dec costs only decoding.
LAMBDAS_ENC = (0.0, 1e-6, 1e-5, 1e-4, 1e-3)
LAMBDAS_DEC = (0.0, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
# Where a shard may sit between two inputs.
FRACTIONS = (0.0, 0.15, 0.5, 0.85)


class Fitter:
    def __init__(self, trial: Trial, stragglers: Stragglers, lambdas_enc: tuple[float, ...] = LAMBDAS_ENC):
        self._trial, self._stragglers, self._lambdas_enc = trial, stragglers, lambdas_enc
        self._losses: dict[str, Array] = {}

    def lambdas(self, spec: CodeSpec, batches: Indices) -> CodeSpec:
        smoothed = (self.lambda_dec(replace(spec, lambda_enc=value), batches) for value in self._lambdas_enc)
        return min(smoothed, key=lambda spec: self._loss(spec, batches))

    def lambda_dec(self, spec: CodeSpec, batches: Indices) -> CodeSpec:
        grid = (replace(spec, lambda_dec=value) for value in LAMBDAS_DEC)
        return min(grid, key=lambda spec: self._loss(spec, batches))

    def decoder(self, spec: CodeSpec, batches: Indices) -> CodeSpec:
        return replace(spec, gram=self._gram(spec, batches).tolist())

    def points(self, spec: CodeSpec, batches: Indices) -> CodeSpec:
        """Fits the design points.

        It runs the model along the whole curve once, then moves one shard at a time while the loss falls.
        """
        k, n = spec.k, spec.n
        alpha, start = systematic(k, n)
        between = alpha[:-1, None] + np.diff(alpha)[:, None] * FRACTIONS
        grid = np.unique(np.concatenate([between.ravel(), start]).round(12))
        alpha = alpha.round(12)
        gram = self._gram(CodeSpec("gcc", k, len(grid), points=(alpha.tolist(), grid.tolist())), batches)

        @cache
        def error(shards: tuple[int, ...]) -> float:
            weights = np.hstack([-np.eye(k), spline_matrix(grid[list(shards)], alpha, 0)])
            rows = np.concatenate([np.arange(k), np.add(k, shards)])
            return float(np.sum(weights @ gram[np.ix_(rows, rows)] * weights))

        def loss(beta: Indices) -> float:
            def of(kept: Indices) -> float:
                return error(tuple(beta[kept].tolist())) if len(kept) else 0

            # Many draws, or the search would find points that fail badly on the few that it never meets.
            return float(
                np.mean(list(map(of, self._stragglers.survivors(n, np.random.default_rng(0), of, 300))))
            )

        best = np.searchsorted(grid, start.round(12))
        lowest = loss(best)
        for shard in list(range(n)) * 3:
            nearby = np.setdiff1d(np.clip(best[shard] + np.arange(-3, 4), 0, len(grid) - 1), best)
            for moved in [np.sort(np.append(np.delete(best, shard), place)) for place in nearby]:
                if (value := loss(moved)) < lowest:
                    best, lowest = moved, value
        return replace(spec, points=(alpha.tolist(), grid[best].tolist()))

    def _gram(self, spec: CodeSpec, batches: Indices) -> Array:
        outputs: Array = np.array(self._trial.spec_outputs(spec))
        return CalibratedGCC.fit(GCC(spec.k, spec.n), self._trial.truths[batches], outputs[batches]).gram

    def _loss(self, spec: CodeSpec, batches: Indices) -> float:
        if repr(spec) not in self._losses:
            self._losses[repr(spec)] = self._trial.score(spec, self._stragglers).mse
        return float(self._losses[repr(spec)][batches].mean())
