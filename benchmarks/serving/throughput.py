"""Images a second at saturation, on ResNet-18 with one worker for each core."""

import asyncio
import os
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from signal import SIGCONT, SIGSTOP
from tempfile import TemporaryDirectory
from time import sleep

import numpy as np

from benchmarks.report import parser, spread, write_table
from benchmarks.servers import Process
from benchmarks.serving.contestants import PEERS, contestant
from benchmarks.serving.load import body_of, closed_loop
from gcc_ray import Client
from gcc_ray.images.files import find_images

NAMES = ["mosaic", "uncoded", *PEERS]
WORKERS = os.cpu_count() or 1
# Seconds for a server to catch up on its timers after it was stopped.
SETTLE = 0.5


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
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    args = arguments.parse_args(argv)
    names = args.only
    files = [file.read_bytes() for file in find_images([args.photos])]
    samples: dict[tuple[int, str], list[tuple[float, float]]] = {(s, n): [] for s in (1, 8) for n in names}
    seconds, count = (0.5, 2) if args.quick else (3, 8)
    with ExitStack() as stack:
        servers = {}
        for name in names:
            folder = Path(stack.enter_context(TemporaryDirectory()))
            servers[name] = stack.enter_context(contestant(name, "real", WORKERS, 8, folder))
            servers[name].signal_all(SIGSTOP)
            stack.callback(servers[name].signal_all, SIGCONT)
        # Short turns, against the cores' drift. The others are stopped, since even an idle server takes CPU.
        for size, _, (name, server) in product((1, 8), range(count + 1), servers.items()):
            server.signal_all(SIGCONT)
            sleep(SETTLE)
            samples[size, name].append(sample(name, server, files, size, seconds))
            server.signal_all(SIGSTOP)
    rows = []  # The first turn was to warm up.
    for (size, name), turns in samples.items():
        (rates, costs), (first, _) = np.transpose(turns[1:]), np.transpose(samples[size, names[0]][1:])
        rows.append([name, size, spread(rates, ".0f"), spread(rates / first, ".2f"), f"{costs.mean():.2f}"])
    header = ["", "images a request", "images/s", f"against {names[0]}", "evaluations per image"]
    write_table(args.out / "throughput.md", header, rows)


if __name__ == "__main__":
    main()
