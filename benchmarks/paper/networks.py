"""Experiment 1: MSE and RelAcc against the number of stragglers, on LeNet-5 and on ViT-B/16."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.paper.workloads import Digits
from benchmarks.photos import MODELS, Photos
from benchmarks.report import band, parser, relative, spread, write_table
from gcc_ray.codes import CodeSpec
from gcc_ray.display import figures
from gcc_ray.tuning.fitting import Fitter
from gcc_ray.tuning.stragglers import Random
from gcc_ray.tuning.trial import Trial


def compare(
    name: str, choosing: Trial, reporting: Trial, n: int, lambdas_enc: tuple[float, ...], axes: Any
) -> list[list[object]]:
    k = reporting.inputs.shape[1]
    losses = sorted({round(n * share) for share in (0, 0.1, 0.25, 0.4, 0.5, 0.6, 0.7)})
    gcc, batches = CodeSpec("gcc", k, n), np.arange(len(choosing.inputs))
    mosaic = CodeSpec("mosaic", k, n, "strips" if name == "LeNet-5" else "thumbnails")
    schemes = {
        "GCC, tuned": [Fitter(choosing, Random(s), lambdas_enc).lambdas(gcc, batches) for s in losses],
        "GCC": [gcc] * len(losses),
        "BACC": [CodeSpec("bacc", k, n)] * len(losses),
        "replication": [CodeSpec("replication", k, n)] * len(losses),
        "mosaic, strips" if name == "LeNet-5" else "mosaic": [mosaic] * len(losses),
    }
    uncoded = (reporting.truths.argmax(axis=-1) == reporting.labels).mean(axis=1)
    rows: list[list[object]] = []
    for scheme, specs in schemes.items():
        scores = [reporting.score(spec, Random(s)) for s, spec in zip(losses, specs, strict=True)]
        accuracy = [relative(score.accuracy, uncoded) for score in scores]
        style = {"linestyle": "--" if scheme.startswith("mosaic") else "-"}
        band(axes[0], losses, [score.mse for score in scores], scheme, **style)
        band(axes[1], losses, accuracy, scheme, **style)
        for s, spec, score, samples in zip(losses, specs, scores, accuracy, strict=True):
            lambdas = f"{spec.lambda_enc:g}, {spec.lambda_dec:g}" if spec.name == "gcc" else ""
            rows.append([name, k, n, s, scheme, spread(score.mse), spread(samples), lambdas])
    for axis, measure in zip(axes, ("MSE", "RelAcc"), strict=True):
        axis.set(title=f"{name}, K = {k}, N = {n}", xlabel="stragglers S", ylabel=measure)
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("mnist", type=Path, help="a folder with MNIST's two t10k files")
    arguments.add_argument("--model", choices=MODELS, default="ViT-B/16")
    arguments.add_argument("--precision", default="float32", help="of the ImageNet model")
    args = arguments.parse_args(argv)
    batches = 2 if args.quick else 20
    digits = Digits(args.mnist, args.out, args.seed, 1 if args.quick else 8)
    photos = Photos(args.photos, MODELS[args.model], args.out, args.seed, args.precision)
    k = 2 if args.quick else 20
    lenet = "LeNet-5", digits.trial(digits.choosing, k, batches), digits.trial(digits.reporting, k, batches)
    k = 2 if args.quick else 8
    large = (
        args.model,
        photos.trial(photos.choosing, k, batches // 2),
        photos.trial(photos.reporting, k, batches),
    )
    settings = (
        [(lenet, 4), (large, 3)] if args.quick else [(lenet, 100), (lenet, 30), (large, 20), (large, 12)]
    )
    figure, axes = figures.panels(len(settings), 2)
    rows = []
    for (workload, n), row in zip(settings, axes, strict=True):
        rows += compare(
            *workload, n, (0.0, 1e-6, 1e-5, 1e-4) if workload is lenet else (0.0, 1e-4, 1e-3), row
        )
    write_table(args.out / "networks.md", ["model", "K", "N", "S", "code", "MSE", "RelAcc", "lambdas"], rows)
    figures.save(figure, args.out / "networks.png")


if __name__ == "__main__":
    main()
