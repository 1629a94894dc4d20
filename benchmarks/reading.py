"""Our image reader against the model's own Pillow pipeline: its pixels, its answers, and the CPU for large photos."""

from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from random import Random
from time import process_time

import numpy as np
from PIL import Image, ImageOps

from benchmarks.race.emulation import Setting
from benchmarks.race.files import collage, mixed
from benchmarks.race.measures import SATURATED
from benchmarks.race.turns import Turns
from benchmarks.race.workload import Workload, workload
from benchmarks.report import parser, spread, write_table
from gcc_ray.images.files import find_images
from gcc_ray.images.reading import open_image, read_pixels

LARGE = {"2 megapixels": (1600, 1200), "12 megapixels": (4000, 3000)}
# The files of each size, and the callers who send them.
FILES = CALLERS = 8


def fidelity(folder: Path, name: str, count: int, out: Path, seed: int) -> list[str]:
    from benchmarks.photos import MODELS, Photos

    photos, random = Photos(folder, MODELS[name], out, seed), Random(seed)
    files = [mixed(photo, random) for photo in photos.reporting[:count]]
    preprocessing = photos.replica.card.preprocessing
    ours = np.array([read_pixels(open_image(file, 256), preprocessing) for file in files])
    theirs = np.array([preprocessing.pixels(ImageOps.exif_transpose(Image.open(BytesIO(x)))) for x in files])
    off = np.maximum(ours, theirs) - np.minimum(ours, theirs)
    best = [np.argmax(photos.model(list(pixels)), axis=1) for pixels in (ours, theirs)]
    return [name, str(len(files)), f"{off.mean():.3f}", str(off.max()), f"{np.mean(best[0] == best[1]):.1%}"]


def pillow_ms(files: list[bytes], setting: Setting) -> float:
    """The CPU to decode and resize one of the files, without turning it."""
    start = process_time()
    for file in files:
        image = Image.open(BytesIO(file))
        image.resize(setting.preprocessing.resized(*image.size), Image.Resampling.BILINEAR)
    return 1000 * (process_time() - start) / len(files)


def cpu(folder: Path, seconds: float, rounds: int, out: Path, seed: int) -> list[list[str]]:
    """The race's service, with all of its processes, takes turns with Pillow alone."""
    setting, found, rows = Setting("ResNet-50", seed=seed), list(find_images([folder])), []
    sent = Workload([], workload(folder, FILES, setting, out).table)
    with Turns(setting, sent, seconds, {}, CALLERS) as turns:
        for name, size in LARGE.items():
            sent.files[:] = [collage(found[at::FILES] or found, size) for at in range(FILES)]
            pairs = [
                (turns.take("gcc-ray", SATURATED, round).cpu_ms, pillow_ms(3 * sent.files, setting))
                for round in range(rounds)
            ]
            (ours, theirs), megabytes = np.transpose(pairs), np.mean(list(map(len, sent.files))) / 1e6
            times = [f"{np.median(each):.1f}" for each in (ours, theirs)]
            rows.append([name, f"{megabytes:.1f}", *times, spread(ours / theirs, ".2f")])
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--only", choices=["pixels", "cpu"])
    args = arguments.parse_args(argv)
    if args.only != "pixels":
        seconds, rounds = (0.5, 2) if args.quick else (3, 5)
        rows = cpu(args.photos, seconds, rounds, args.out, args.seed)
        write_table(args.out / "reading_cpu.md", ["", "MB", "the service, ms", "Pillow, ms", "ratio"], rows)
    if args.only != "cpu":
        counts = {"ResNet-18": 4} if args.quick else {"ResNet-50": 500, "ViT-B/16": 200}
        rows = [fidelity(args.photos, name, count, args.out, args.seed) for name, count in counts.items()]
        write_table(args.out / "reading.md", ["", "photos", "mean levels off", "most", "same class"], rows)


if __name__ == "__main__":
    main()
