"""The twin's rows of the recovered answers: its cost and agreement beside the thumbnails' and the strips'.

Each twin is made from the choosing half of the photos, and is left in the results folder.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from benchmarks.photos import MODELS, Photos
from benchmarks.recovery import cost, hits, recovered
from benchmarks.report import parser, spread, write_table
from gcc_ray import Mosaic
from gcc_ray.tuning.twins.making import CALIBRATION, CHOICE, Bench, make_twin

SHOWN = "twin", "twin 160x160", "160x160"


def twin_file(out: Path, model: str) -> Path:
    return out / f"twin-{model.replace('/', '-')}.onnx"


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    arguments.add_argument("--count", type=int, default=300, help="photos to report on")
    args = arguments.parse_args(argv)
    torch.set_num_threads(1)
    args.out.mkdir(parents=True, exist_ok=True)
    rows = []
    for name in args.models:
        photos = Photos(args.photos, MODELS[name], args.out, args.seed)
        model, held_out = photos.replica, photos.reporting[: args.count]
        making = list(photos.pixels(photos.choosing[: CALIBRATION + CHOICE]))
        made = make_twin(
            model, MODELS[name], making, twin_file(args.out, MODELS[name]), lambda steps, _: steps
        )
        print(name, *(f"{m.name}: {m.cost:.2f}, {m.error:.3f}" for m in made.recipes), sep="\n  ", flush=True)
        bench = Bench(model, list(photos.pixels(held_out)), lambda steps, _: steps, "")
        for read in made.measure(bench, only=SHOWN):
            recipe = made.recipe if read.name == "twin" else ""
            rows.append([name, read.name, f"{read.cost:.2f}", spread(read.agreed), recipe])
        # All that a model of fixed size has without a twin. One spare covers two images.
        pairs, strips = photos.trial(held_out, 2), Mosaic(2, 3)
        agreed = hits(recovered(strips, pairs), np.argmax(pairs.truths, axis=-1))
        rows.append(
            [name, "strips", f"{cost(photos, strips, pairs.inputs[0], 11) / 2:.2f}", spread(agreed), ""]
        )
        write_table(args.out / "twins.md", ["model", "read", "cost", "agreement", "recipe"], rows)


if __name__ == "__main__":
    main()
