"""What half precision, the other runtimes and --fast-jpeg save on one core, and how many answers they change."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch
from PIL import Image

from benchmarks.report import parser, spread, write_table
from gcc_ray.codes.base import Array
from gcc_ray.images.files import find_images
from gcc_ray.images.reading import Reading, open_image, read_pixels
from gcc_ray.models.kinds.classifiers import classifier_runner
from gcc_ray.models.loaders.by_name import load_classifier
from gcc_ray.models.source import ModelSource

MODEL = ModelSource("resnet18.a1_in1k")

Work = Callable[[list[Any]], list[Array]]


def enlarged(file: Path) -> bytes:
    """As a JPEG of 1,600 pixels a side, since small ones cannot be decoded at reduced size."""
    jpeg = BytesIO()
    Image.open(file).convert("RGB").resize((1600, 1600)).save(jpeg, "JPEG", quality=90)
    return jpeg.getvalue()


def compare(
    name: str, plain: Work, option: Work, inputs: list[Any], model: Work = list, size: int = 8
) -> list[str]:
    """In turns, on batches of that `size`. `model` takes what the two give to class probabilities."""
    seconds, classes = [], []
    for batch in (inputs[i : i + size] for i in range(0, len(inputs) - size + 1, size)):
        for work in plain, option:
            start = perf_counter()
            results = work(batch)
            seconds.append(perf_counter() - start)
            classes.append(np.argmax(model(results), axis=1))
    before, after = np.reshape(seconds, (-1, 2))[1:].T  # The first batch warms up.
    agreement = np.mean(np.equal(classes[::2], classes[1::2]))
    return [name, f"{1000 / size * np.median(before):.1f}", spread(after / before, ".2f"), f"{agreement:.1%}"]


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__, photos=True).parse_args(argv)
    torch.set_num_threads(1)
    files = list(find_images([args.photos]))
    files = [files[i] for i in np.random.default_rng(args.seed).permutation(len(files))]
    files = files[: 16 if args.quick else 200]
    plain = classifier_runner(load_classifier(MODEL))

    def reader(fast_jpeg: bool) -> Work:
        preprocessing, reading = plain.card.preprocessing, Reading(fast_jpeg)
        return lambda jpegs: [read_pixels(open_image(jpeg, 256), preprocessing, reading) for jpeg in jpegs]

    pixels = reader(False)([file.read_bytes() for file in files])
    rows = [
        compare(
            "--precision bfloat16",
            plain,
            classifier_runner(load_classifier(MODEL), "cpu", "bfloat16"),
            pixels,
        ),
        compare("--fast-jpeg", reader(False), reader(True), list(map(enlarged, files)), plain),
    ]
    if not args.quick:
        rows.append(compare("--runtime compile", plain, replace(MODEL, runtime="compile").load(), pixels))
        for name, model in {"ResNet-18": MODEL, "ResNet-50": ModelSource("resnet50.a1_in1k")}.items():
            pair = model.load(), replace(model, runtime="onnx").load()
            rows += [
                compare(f"--runtime onnx, {name}, batches of {n}", *pair, pixels, size=n) for n in (1, 8)
            ]
    write_table(
        args.out / "options.md", ["", "ms an image without", "time with / without", "agreement"], rows
    )


if __name__ == "__main__":
    main()
