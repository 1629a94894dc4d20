"""Experiment 4: GCC's MSE against N for S = 5 and for several p, beside the paper's bounds."""

from collections.abc import Sequence

import numpy as np

from benchmarks.paper.convergence import K, label_sizes, setting, slope
from benchmarks.report import band, write_table
from gcc_ray import GCC
from gcc_ray.display import figures
from gcc_ray.tuning.stragglers import Independent, Worst

MARKERS = {Worst(5): "s", Independent(0.05): "o", Independent(0.2): "^", Independent(0.4): "v"}


def main(argv: Sequence[str] | None = None) -> None:
    args, trials, sizes = setting(__doc__, argv)
    shapes = {"$S^3/N^3$": np.power(sizes, -3.0), r"$\log^3 N/N^3$": (np.log(sizes) / sizes) ** 3}
    figure, axes = figures.panels(1, len(trials))
    rows = []
    for (name, trial), axis in zip(trials.items(), axes.flat, strict=True):
        first = []
        for stragglers, marker in MARKERS.items():
            errors = [trial.score(GCC(K, n), stragglers).mse for n in sizes]
            kind = stragglers.describe(sizes[-1])
            line = "--" if isinstance(stragglers, Worst) else "-"
            band(axis, sizes, errors, "GCC", label=kind, marker=marker, markersize=6, linestyle=line)
            rows.append([name, kind, errors[0].mean(), errors[-1].mean(), slope(sizes, errors, args.seed)])
            first.append(errors[0].mean())
        # The bounds' constants are unknown, so each is drawn from the first point of the curve that it bounds.
        for (label, shape), start, line in zip(
            shapes.items(), (first[0], first[-1]), (":", "-."), strict=True
        ):
            axis.plot(sizes, shape * start / shape[0], color="k", linestyle=line, label=f"{label}, scaled")
        label_sizes(axis, sizes, f"GCC on {name}, K = {K}")
    header = ["function", "stragglers", f"MSE, N = {sizes[0]}", f"MSE, N = {sizes[-1]}", "slope"]
    write_table(args.out / "bounds.md", header, rows)
    figures.save(figure, args.out / "bounds.png")


if __name__ == "__main__":
    main()
