"""Tunes on one half of the photos, and scores every candidate on the other."""

from collections.abc import Sequence

from benchmarks.photos import MODELS, Photos
from benchmarks.report import parser, spread, write_table
from gcc_ray.tuning.stragglers import Random
from gcc_ray.tuning.tuner import FOLDS, choose, cross_validate, families


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--model", choices=MODELS, default="ResNet-18")
    args = arguments.parse_args(argv)
    photos = Photos(args.photos, MODELS[args.model], args.out, args.seed)
    k, n, stragglers = (2, 3, Random(1)) if args.quick else (8, 12, Random(2))
    seen = photos.trial(photos.choosing, k, FOLDS if args.quick else 24)
    unseen = photos.trial(photos.reporting, k, 2 if args.quick else 40)
    candidates = list(cross_validate(seen, stragglers, families(seen, stragglers, n, any_size=True)))
    rows = []
    for candidate in candidates:
        scores = unseen.score(candidate.spec, stragglers)
        name = f"{candidate.name} (chosen)" if candidate is choose(candidates) else candidate.name
        rows.append([name, spread(scores.mse), spread(scores.agreement)])
    write_table(args.out / "tuned.md", ["code", "MSE, unseen", "agreement, unseen"], rows)


if __name__ == "__main__":
    main()
