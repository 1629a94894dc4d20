"""Images a second at saturation, on ResNet-18 with one worker for each core."""

import asyncio
import os
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.report import parser, spread, write_table
from benchmarks.serving.contestants import PEERS, contestant
from benchmarks.serving.load import body_of, closed_loop
from gcc_ray.images.files import find_images

NAMES = ["uncoded", "mosaic", *PEERS]


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__, photos=True).parse_args(argv)
    files = [file.read_bytes() for file in find_images([args.photos])]
    workers, seconds = os.cpu_count() or 1, 0.5 if args.quick else 4
    rates: dict[tuple[str, int], list[float]] = {}
    for name in NAMES if args.quick else NAMES + NAMES[::-1]:
        with TemporaryDirectory() as folder, contestant(name, "real", workers, 8, Path(folder)) as server:
            for size in 1, 8:
                bodies = [body_of(files[i : i + size]) for i in range(0, len(files), size)]
                # Enough callers for two full batches on each worker.
                load = f"{server.url}/v1/classify", bodies, 16 * workers // size
                asyncio.run(closed_loop(*load, seconds / 4))
                rates.setdefault((name, size), []).extend(
                    asyncio.run(closed_loop(*load, seconds)) for _ in range(2)
                )
    rows = [
        [name, size, spread(samples, ".0f"), spread(np.divide(samples, rates["uncoded", size]), ".2f")]
        for (name, size), samples in sorted(rates.items(), key=lambda item: item[0][1])
    ]
    write_table(args.out / "throughput.md", ["", "images a request", "images/s", "against uncoded"], rows)


if __name__ == "__main__":
    main()
