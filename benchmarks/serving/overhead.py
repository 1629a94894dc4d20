"""What the front end costs: latency and CPU for a request, on two workers whose model does nothing."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import psutil

from benchmarks.report import parser, spread, write_table
from benchmarks.servers import Process
from benchmarks.serving.contestants import BEHIND, contestant
from benchmarks.serving.load import body_of, closed_loop, send, session
from gcc_ray import Client
from gcc_ray.images.files import find_images

NAMES = ["LitServe", "mosaic", "Ray Serve, direct ingress", "Ray Serve", *BEHIND]
WORKERS, SIZES = 2, (1, 8)


def cpu_seconds(processes: Sequence[psutil.Process]) -> float:
    total = 0.0
    for process in processes:
        with suppress(psutil.Error):
            total += sum(process.cpu_times()[:2])
    return total


async def one_at_a_time(server: Process, bodies: list[bytes], count: int) -> tuple[float, float]:
    """The median milliseconds, and the CPU milliseconds of all the server's processes for each request."""
    family = [server.process, *server.family()]
    async with session() as http:
        before, url = cpu_seconds(family), f"{server.url}/v1/classify"
        replies = [await send(http, url, [body], perf_counter()) for body in islice(cycle(bodies), count)]
        spent = cpu_seconds(family) - before
    assert all(reply.status == 200 for reply in replies)
    return 1000 * float(np.median([reply.seconds for reply in replies])), 1000 * spent / count


def saturated(server: Process, bodies: list[bytes], size: int, seconds: float) -> tuple[float, float]:
    """Images a second, and the cell's own CPU milliseconds for each, decoding included."""
    with Client(server.url) as client:
        cell = [psutil.Process(client.status().cells[0].pid)]
    before, start = cpu_seconds(cell), perf_counter()
    rate = asyncio.run(closed_loop(f"{server.url}/v1/classify", bodies, 32 // size, seconds))
    return rate, 1000 * (cpu_seconds(cell) - before) / (rate * (perf_counter() - start))


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    args = arguments.parse_args(argv)
    files = [file.read_bytes() for file in islice(find_images([args.photos]), 200)]
    bodies = {size: [body_of(files[i : i + size]) for i in range(0, len(files), size)] for size in SIZES}
    samples: dict[tuple[int, str], list[tuple[float, float]]] = {(s, n): [] for s in SIZES for n in args.only}
    ceilings: dict[int, list[tuple[float, float]]] = {size: [] for size in SIZES}
    # The first two run again at the end, against the machine's drift.
    for name in args.only + args.only[1::-1] * (not args.quick):
        with TemporaryDirectory() as folder, contestant(name, "nothing", WORKERS, 1, Path(folder)) as server:
            for size in SIZES:
                count = 10 if args.quick else 3 * len(bodies[size]) // 2 * (1 + (size > 1))
                samples[size, name] += [
                    asyncio.run(one_at_a_time(server, bodies[size], count)) for _ in range(4)
                ][1:]
                if name == "mosaic":
                    ceilings[size] += [saturated(server, bodies[size], size, 1.5) for _ in range(2)]
    rows = []
    for (size, name), turns in samples.items():
        ratios = np.mean(turns, axis=0) / np.mean(samples[size, args.only[0]], axis=0)
        rows.append(
            [
                size,
                name,
                *(spread(column, ".1f") for column in np.transpose(turns)),
                *(f"{r:.2f}" for r in ratios),
            ]
        )
    header = [
        "photos",
        "",
        "latency, ms",
        "CPU, ms",
        f"latency / {args.only[0]}'s",
        f"CPU / {args.only[0]}'s",
    ]
    write_table(args.out / "overhead.md", header, rows)
    rows = [
        [size, spread([rate for rate, _ in turns], ".0f"), spread([cpu for _, cpu in turns], ".2f")]
        for size, turns in ceilings.items()
        if turns
    ]
    write_table(args.out / "cell.md", ["photos a request", "images/s", "the cell's CPU, ms an image"], rows)


if __name__ == "__main__":
    main()
