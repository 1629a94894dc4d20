"""How good a recovered answer is at redundancy 1.5, what its spare costs, and whether it knows it."""

from collections.abc import Sequence
from pathlib import Path
from time import perf_counter

import numpy as np
from PIL import Image

from benchmarks.photos import MODELS, Photos
from benchmarks.report import parser, relative, spread, write_table
from gcc_ray import GCC, Code, Mosaic, Replication, Thumbnails
from gcc_ray.codes.base import Array
from gcc_ray.outputs import Classes
from gcc_ray.scheduling import Audit
from gcc_ray.tuning.trial import Trial

CODES = {
    "replication": Replication(2, 3),
    "spline midpoint": GCC(2, 3, "systematic"),
    "strips": Mosaic(2, 3),
    "thumbnails": Thumbnails(2, 3),
}


def recovered(code: Code, trial: Trial) -> Array:
    """(pairs, 2, classes): each image's answer when its own shard is lost. A missing one gets NaN."""
    answers = np.empty_like(trial.truths)
    for pair, shards in enumerate(trial.outputs(code)):
        for i in range(2):
            survivors = np.delete(np.arange(3), code.sources.tolist().index(i))
            decoded = code.decode([shards[shard] for shard in survivors], survivors)
            answers[pair, i] = np.nan if decoded.missing[i] else decoded.values[i]
    return answers


def hits(answers: Array, classes: Array) -> Array:
    return np.asarray(((answers.argmax(axis=-1) == classes) & np.isfinite(answers[..., 0])).mean(axis=1))


def crop_pairs(photos: Photos, files: Sequence[Path], rng: np.random.Generator) -> Trial:
    """Two different crops of each photo, with 70 to 90% of its sides."""

    def crop(file: Path) -> Array:
        image, share = Image.open(file).convert("RGB"), rng.uniform(0.7, 0.9)
        corner = rng.uniform(0, 1 - share, 2) * image.size
        box = *corner, *(corner + share * np.array(image.size))
        return photos.replica.card.preprocessing.pixels(image.crop(box))

    return Trial(photos.model, np.array([[crop(file), crop(file)] for file in files]))


def cost(photos: Photos, code: Code, pair: Array, repeats: int) -> float:
    """The median time of a spare over that of an image, run in turn."""
    spare, ratios = code.encode(pair)[code.sources.argmin()], []
    for _ in range(repeats):
        times = [perf_counter()]
        for shard in pair[0], spare:
            photos.replica([shard])
            times.append(perf_counter())
        ratios.append((times[2] - times[1]) / (times[1] - times[0]))
    return float(np.median(ratios))


def calibration_error(code: Code, learning: Trial, testing: Trial) -> float:
    """The mean gap between expected and real agreement, over five bins of equal size."""
    audit, classes = Audit(Classes()), learning.truths.shape[-1]
    for answer, truth in zip(
        *(a.reshape(-1, classes) for a in (recovered(code, learning), learning.truths)), strict=True
    ):
        audit.observe(code.name, answer, truth)
    answers = recovered(code, testing).reshape(-1, classes)
    expected = np.array([audit.expected_agreement(code.name, answer) for answer in answers], float)
    agreed = answers.argmax(axis=1) == testing.truths.argmax(axis=-1).ravel()
    return float(
        np.mean([abs(expected[b].mean() - agreed[b].mean()) for b in np.array_split(expected.argsort(), 5)])
    )


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    args = arguments.parse_args(argv)
    rows = []
    for name in args.models:
        photos = Photos(args.photos, MODELS[name], args.out, args.seed)
        learning = photos.trial(photos.choosing, 2, 2 if args.quick else 150)
        mixed = photos.trial(photos.reporting, 2, 2 if args.quick else None)
        alike = crop_pairs(
            photos, photos.reporting[: 2 if args.quick else 150], np.random.default_rng(args.seed)
        )
        for kind, code in CODES.items():
            if kind == "spline midpoint" and name != "ResNet-18":
                continue
            answers, tiled = recovered(code, mixed), kind in ("strips", "thumbnails")
            rows.append([
                name,
                kind,
                spread(relative(hits(answers, mixed.labels), hits(mixed.truths, mixed.labels))),
                spread(hits(answers, mixed.truths.argmax(axis=-1))),
                spread(hits(recovered(code, alike), alike.labels)),
                f"{cost(photos, code, mixed.inputs[0], 1 if args.quick else 21):.2f}",
                f"{calibration_error(code, learning, mixed):.3f}" if tiled else "",
            ])  # fmt: skip
    header = ["model", "spare", "RelAcc", "agreement", "agreement, same class", "cost", "calibration error"]
    write_table(args.out / "recovery.md", header, rows)


if __name__ == "__main__":
    main()
