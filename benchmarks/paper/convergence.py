"""Experiment 3: MSE against N at K = 8 and S = 3, for GCC and BACC, with the fitted slopes."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.paper.workloads import Digits, smooth
from benchmarks.report import band, parser, write_table
from gcc_ray import BACC, GCC
from gcc_ray.codes.base import Array
from gcc_ray.display import figures
from gcc_ray.tuning.stragglers import Random, Worst
from gcc_ray.tuning.trial import Trial

K = 8


def setting(
    description: str | None, argv: Sequence[str] | None
) -> tuple[Namespace, dict[str, Trial], list[int]]:
    """The arguments, the workloads and the values of N."""
    arguments = parser(description)
    arguments.add_argument("--mnist", type=Path, help="a folder with MNIST's two t10k files, to add LeNet-5")
    args = arguments.parse_args(argv)
    batches = 2 if args.quick else 20
    trials = {"sin(Wx)": smooth(K, batches, args.seed)}
    if args.mnist:
        digits = Digits(args.mnist, args.out, args.seed, 1 if args.quick else 8)
        trials["LeNet-5"] = digits.trial(digits.reporting, K, batches)
    return args, trials, [24, 48] if args.quick else [24, 34, 48, 68, 96, 136]


def slope(sizes: Sequence[int], errors: Sequence[Array], seed: int) -> str:
    """Of log MSE in log N, with a 95% interval from resampling the batches."""
    samples, rng = np.array(errors), np.random.default_rng(seed)
    resampled = samples[:, rng.integers(samples.shape[1], size=(1000, samples.shape[1]))].mean(axis=-1)
    low, high = np.percentile(np.polyfit(np.log(sizes), np.log(resampled), 1)[0], [2.5, 97.5])
    return f"{np.polyfit(np.log(sizes), np.log(samples.mean(axis=1)), 1)[0]:.1f} ({low:.1f} to {high:.1f})"


def label_sizes(axis: Any, sizes: Sequence[int], title: str) -> None:
    axis.set(title=title, xlabel="shards N", ylabel="MSE", xscale="log", yscale="log")
    axis.set_xticks(sizes, map(str, sizes))
    axis.set_xticks([], minor=True)


def main(argv: Sequence[str] | None = None) -> None:
    args, trials, sizes = setting(__doc__, argv)
    figure, axes = figures.panels(1, len(trials))
    rows = []
    for (name, trial), axis in zip(trials.items(), axes.flat, strict=True):
        for stragglers, line in (Random(3), "-"), (Worst(3), "--"):
            for scheme, code in ("GCC", GCC), ("BACC", BACC):
                errors = [trial.score(code(K, n), stragglers).mse for n in sizes]
                kind = stragglers.describe(sizes[-1])
                band(axis, sizes, errors, scheme, linestyle=line, label=f"{scheme}, {kind}")
                rows.append(
                    [name, kind, scheme, errors[0].mean(), errors[-1].mean(), slope(sizes, errors, args.seed)]
                )
        label_sizes(axis, sizes, f"{name}, K = {K}")
    header = ["function", "stragglers", "code", f"MSE, N = {sizes[0]}", f"MSE, N = {sizes[-1]}", "slope"]
    write_table(args.out / "convergence.md", header, rows)
    figures.save(figure, args.out / "convergence.png")


if __name__ == "__main__":
    main()
