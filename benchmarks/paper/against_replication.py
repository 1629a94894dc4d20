"""Experiment 5: where does the paper's own code beat replication, at the same redundancy of 2?"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.photos import MODELS, Photos
from benchmarks.report import band, parser, spread, write_table
from gcc_ray import Replication
from gcc_ray.codes import CodeSpec
from gcc_ray.codes.base import Array, Indices
from gcc_ray.codes.numerics.spline import spline_matrix
from gcc_ray.display import figures
from gcc_ray.tuning.fitting import Fitter
from gcc_ray.tuning.stragglers import Independent
from gcc_ray.tuning.trial import Trial

K, N = 8, 16


@dataclass(frozen=True, eq=False)
class Interpolated(Replication):
    """The fair baseline for ordered inputs: a lost output is filled in from its neighbours."""

    def _estimate(self, outputs: Array, survivors: Indices) -> Array:
        inputs, first = np.unique(self.sources[survivors], return_index=True)
        return np.asarray(spline_matrix(inputs * 1.0, np.arange(self.k * 1.0), 1e-3) @ outputs[first])


def sweeps(batches: int, rng: np.random.Generator) -> Trial:
    """A damped oscillator's path, for evenly spaced frequencies."""
    t = np.linspace(0, 3, 20)
    frequencies = rng.uniform(1, 3, (batches, 1)) + np.linspace(0, 1.5, K)
    return Trial(lambda ws: [np.exp(-t / 2) * np.cos(w * t) for w in ws], frequencies)


def pans(photos: Photos, files: Sequence[Path]) -> Trial:
    """As a panning camera would see a photo: each frame is 4 pixels further on."""
    scenes = [np.asarray(Image.open(file).convert("RGB").resize((224 + 4 * K, 224))) for file in files]
    frames = [[scene[:, 4 * i : 4 * i + 224].transpose(2, 0, 1) for i in range(K)] for scene in scenes]
    return Trial(photos.model, np.array(frames))


def by_similarity(photos: Photos, files: list[Path], batches: int) -> Trial:
    """A walk from each photo to its nearest unvisited one, by small copies."""
    pixels = photos.pixels(files)
    small = pixels.reshape(len(files), 3, 8, 28, 8, 28).mean(axis=(3, 5)).reshape(len(files), -1)
    order, left = [0], list(range(1, len(files)))
    while len(order) < K * batches:
        order.append(left.pop(int(np.square(small[left] - small[order[-1]]).sum(axis=1).argmin())))
    return Trial(photos.model, pixels[order].reshape(batches, K, *pixels.shape[1:]))


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__, photos=True).parse_args(argv)
    photos, rng = (
        Photos(args.photos, MODELS["ResNet-18"], args.out, args.seed),
        np.random.default_rng(args.seed),
    )
    halves = (photos.choosing, 1 if args.quick else 10), (photos.reporting, 1 if args.quick else 20)
    workloads = {
        "a smooth sweep": [sweeps(batches, rng) for _, batches in halves],
        "frames of a pan": [pans(photos, files[:batches]) for files, batches in halves],
        "photos ordered by similarity": [by_similarity(photos, files, batches) for files, batches in halves],
        "unrelated photos": [photos.trial(files, K, batches) for files, batches in halves],
    }
    rates = [0.3] if args.quick else [0.05, 0.1, 0.3, 0.5, 0.7]
    figure, axes = figures.panels(2, 2)
    rows = []
    for (name, (choosing, reporting)), axis in zip(workloads.items(), axes.flat, strict=True):
        errors: dict[str, list[Array]] = {}
        for p in rates:
            fitter, batches = Fitter(choosing, Independent(p)), np.arange(len(choosing.inputs))
            schemes = {
                "GCC, tuned": fitter.lambda_dec(CodeSpec("gcc", K, N), batches),
                "GCC, systematic": fitter.lambda_dec(CodeSpec("gcc", K, N, points="systematic"), batches),
                "replication": Replication(K, N),
                "replication, interpolated": Interpolated(K, N),
            }
            for scheme, code in schemes.items():
                errors.setdefault(scheme, []).append(reporting.score(code, Independent(p)).mse)  # type: ignore[arg-type]
            rows.append([name, p, *(spread(samples[-1], ".2g") for samples in errors.values())])
        for scheme, samples in errors.items():
            band(axis, rates, samples, scheme, linestyle="--" if "interpolated" in scheme else "-")
        axis.set(
            title=f"{name}, K = {K}, N = {N}", xlabel="straggler probability p", ylabel="MSE", yscale="log"
        )
    write_table(args.out / "against_replication.md", ["inputs", "p", *errors], rows)
    figures.save(figure, args.out / "against_replication.png")


if __name__ == "__main__":
    main()
