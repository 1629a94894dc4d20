"""ResNet-18 on four workers, healthy and with one frozen: latency, and agreement with the bare timm model."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import timm
import torch
from PIL import Image

from benchmarks.report import parser, write_table
from benchmarks.servers import Server
from gcc_ray import Client
from gcc_ray.drill.freezing import frozen
from gcc_ray.images.files import find_images

# For each code: whether a worker is frozen, the images in a request, and its options.
RUNS: dict[str, list[tuple[bool, int, dict[str, Any]]]] = {
    "uncoded": [(False, 8, {})],
    "gcc": [(False, 8, {}), (True, 8, {})],
    "mosaic": [
        (False, 8, {}),
        (True, 8, {"deadline_ms": 0}),
        (True, 8, {"exact": True}),
        (False, 2, {}),
        (True, 2, {"deadline_ms": 0}),
    ],
}


@torch.no_grad()
def bare_classes(files: list[Path]) -> list[int]:
    library: Any = timm
    model = library.create_model("resnet18.a1_in1k", pretrained=True).eval()
    transform = library.data.create_transform(**library.data.resolve_model_data_config(model))
    return [int(model(transform(Image.open(file).convert("RGB"))[None]).argmax()) for file in files]


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__, photos=True).parse_args(argv)
    files = list(find_images([args.photos]))
    files = [
        files[i]
        for i in np.random.default_rng(args.seed).permutation(len(files))[: 16 if args.quick else 200]
    ]
    bare, rows = np.array(bare_classes(files)), []
    for code, runs in RUNS.items():
        with Server(code=code, workers=4) as server, Client(server.url, images_per_request=8) as client:
            client.classify(files[:48])
            for freeze, size, options in runs:
                times, predictions, pids = [], [], server.whole(4)
                with frozen(pids[0], 60) if freeze else nullcontext():
                    for start in range(0, len(files), size):
                        began = perf_counter()
                        predictions += client.classify(files[start : start + size], 1, **options)
                        times.append(1000 * (perf_counter() - began))
                if not freeze:
                    healthy = np.median(times)
                agreed = np.array([p.top[0].index if p.top else -1 for p in predictions]) == bare
                exact = np.array([p.exact for p in predictions])
                rows.append([
                    code,
                    "one frozen" if freeze else "healthy",
                    ", ".join([f"{size} images", *(f"{name}={value}" for name, value in options.items())]),
                    f"{np.median(times):.0f}",
                    *(f"{ms / healthy:.1f}" for ms in (np.percentile(times, 95), max(times))),
                    f"{sum(bool(p.top) for p in predictions)} of {len(files)}",
                    f"{exact.mean():.1%}",
                    f"{agreed.mean():.1%}",
                    int((exact & ~agreed).sum()),
                ])  # fmt: skip
    ratios = ["p95 / healthy p50", "max / healthy p50"]
    header = [
        "code",
        "workers",
        "request",
        "p50 ms",
        *ratios,
        "answered",
        "exact",
        "agreement",
        "exact and wrong",
    ]
    write_table(args.out / "frozen.md", header, rows)


if __name__ == "__main__":
    main()
