"""Images a second at saturation, on ResNet-18 with one worker for each core."""

import asyncio
import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from benchmarks.report import parser, spread, write_table
from benchmarks.servers import Process
from benchmarks.serving.contestants import PEERS, contestant
from benchmarks.serving.load import body_of, closed_loop
from gcc_ray import Client
from gcc_ray.images.files import find_images

NAMES = ["uncoded", "mosaic", *PEERS]
WORKERS = os.cpu_count() or 1


def sample(name: str, server: Process, files: list[bytes], size: int, seconds: float) -> tuple[float, float]:
    """Images a second, and evaluations per image."""
    bodies = [body_of(files[i : i + size]) for i in range(0, len(files), size)]
    # Enough callers for two full batches on each worker.
    load = f"{server.url}/v1/classify", bodies, 16 * WORKERS // size
    if name in PEERS:
        return asyncio.run(closed_loop(*load, seconds)), 1
    with Client(server.url) as client:
        before = client.status().counters
        rate = asyncio.run(closed_loop(*load, seconds))
        after = client.status().counters
    images = after.exact + after.recovered - before.exact - before.recovered
    return rate, (after.evaluations - before.evaluations) / images


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__, photos=True).parse_args(argv)
    files = [file.read_bytes() for file in find_images([args.photos])]
    samples: dict[tuple[int, str], list[tuple[float, float]]] = {(s, n): [] for s in (1, 8) for n in NAMES}
    # All stay up, so that turns can be short: a shared machine's speed drifts within the time of a start.
    with ExitStack() as stack:
        folders = (Path(stack.enter_context(TemporaryDirectory())) for _ in NAMES)
        servers = {n: stack.enter_context(contestant(n, "real", WORKERS, 8, next(folders))) for n in NAMES}
        print(f"While all are idle, {psutil.cpu_percent(5):.0f}% of the cores' time is taken.")
        for size in 1, 8:
            for name in NAMES:
                sample(name, servers[name], files, size, 0.5)  # To warm up.
            for name in NAMES if args.quick else 5 * (NAMES + NAMES[::-1]):
                samples[size, name].append(sample(name, servers[name], files, size, 0.5 if args.quick else 4))
    rows = []
    for (size, name), turns in samples.items():
        (rates, costs), (uncoded, _) = np.transpose(turns), np.transpose(samples[size, "uncoded"])
        rows.append([name, size, spread(rates, ".0f"), spread(rates / uncoded, ".2f"), f"{costs.mean():.2f}"])
    header = ["", "images a request", "images/s", "against uncoded", "evaluations per image"]
    write_table(args.out / "throughput.md", header, rows)


if __name__ == "__main__":
    main()
