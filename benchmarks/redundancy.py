"""Accuracy against evaluations per image, for every code, with 1, 2 and 3 workers lost (one shard each)."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.photos import MODELS, Photos
from benchmarks.report import band, parser, relative, spread, write_table
from gcc_ray import BACC, GCC, Code, Mosaic, Replication, Thumbnails
from gcc_ray.codes.base import Array
from gcc_ray.display import figures
from gcc_ray.tuning.stragglers import Random

K = 8


def codes(n: int) -> dict[str, Code]:
    return {
        "mosaic": Thumbnails(K, n),
        "mosaic, strips": Mosaic(K, n),
        "replication": Replication(K, n),
        "GCC, systematic": GCC(K, n, "systematic"),
        "GCC": GCC(K, n),
        "BACC": BACC(K, n),
    }


def draw_spares(photos: Photos) -> Figure:
    from skimage import data

    pair = np.stack(
        [
            photos.replica.card.preprocessing.pixels(Image.fromarray(x))
            for x in (data.chelsea(), data.coffee())
        ]
    )
    shown: dict[str, Array] = {
        "first image": pair[0],
        "second image": pair[1],
        "the spline's spare": GCC(2, 3, "systematic").encode(pair)[1].astype(np.uint8),
        "strips": Mosaic(2, 3).encode(pair)[2],
        "thumbnails": np.concatenate(Thumbnails(2, 3).encode(pair)[2], axis=-1),
    }
    figure = Figure((10, 2.15), layout="constrained")
    axes = figure.subplots(1, len(shown), width_ratios=[image.shape[-1] for image in shown.values()])
    for axis, (title, image) in zip(axes, shown.items(), strict=True):
        axis.imshow(image.transpose(1, 2, 0))
        axis.set_title(title)
        axis.axis("off")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--model", choices=MODELS, default="ResNet-18")
    args = arguments.parse_args(argv)
    photos = Photos(args.photos, MODELS[args.model], args.out, args.seed)
    trial = photos.trial(photos.reporting, K, 1 if args.quick else 40)
    uncoded = (trial.truths.argmax(axis=-1) == trial.labels).mean(axis=1)
    sizes = [12] if args.quick else [8, 10, 11, 12, 14, 16, 20]
    figure, axes = figures.panels(1, 3)
    rows = []
    for lost, axis in enumerate(axes.flat, 1):
        for scheme in codes(K):
            scores = [trial.score(codes(n)[scheme], Random(lost)) for n in sizes]
            accuracy = [relative(score.accuracy, uncoded) for score in scores]
            band(axis, np.divide(sizes, K), accuracy, scheme)
            for n, score, samples in zip(sizes, scores, accuracy, strict=True):
                rows.append([lost, scheme, n / K, spread(samples), spread(score.agreement)])
        axis.set(title=f"{args.model}, K = {K}: {lost} lost", xlabel="evaluations per image", ylabel="RelAcc")
        axis.set_ylim(0.4, 1.02)
    write_table(
        args.out / "redundancy.md", ["lost", "code", "evaluations per image", "RelAcc", "agreement"], rows
    )
    figures.save(figure, args.out / "redundancy.png")
    figures.save(draw_spares(photos), args.out / "spares.png")


if __name__ == "__main__":
    main()
