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
from gcc_ray.codes.base import Array
from gcc_ray.images.files import find_images

NAMES = ["mosaic", "Ray Serve, direct ingress", "Ray Serve", *BEHIND]
WORKERS, SIZES = 2, (1, 8)
# Turns for each side, and requests in a turn by their photos.
TURNS, TURN = 8, {1: 50, 8: 12}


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


def paired(server: Process, rival: Process, bodies: list[bytes], turns: int, count: int) -> Array:
    """(turns, side, figure). The sides alternate on the same photos, since the machine's speed drifts."""
    parts = (bodies[turn * count % len(bodies) :] + bodies for turn in range(turns + 2))
    return np.array(
        [[asyncio.run(one_at_a_time(side, part, count)) for side in (server, rival)] for part in parts]
    )[2:]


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
    rows, ceilings = [], {size: list[tuple[float, float]]() for size in SIZES}
    with TemporaryDirectory() as folder, contestant("LitServe", "nothing", WORKERS, 1, Path(folder)) as rival:
        for name in args.only:
            with contestant(name, "nothing", WORKERS, 1, Path(folder)) as server:
                for size in SIZES:
                    turns = paired(server, rival, bodies[size], 3 if args.quick else TURNS, TURN[size])
                    ratios = (spread(column, ".2f") for column in (turns[:, 0] / turns[:, 1]).T)
                    rows.append(
                        [size, name, *(f"{a:.1f} against {b:.1f}" for a, b in turns.mean(axis=0).T), *ratios]
                    )
                    if name == "mosaic":
                        ceilings[size] += [saturated(server, bodies[size], size, 1.5) for _ in range(3)]
    header = ["photos", "", "latency, ms", "CPU, ms", "latency / LitServe's", "CPU / LitServe's"]
    write_table(args.out / "overhead.md", header, sorted(rows, key=lambda row: str(row[0])))
    rows = [
        [size, spread([rate for rate, _ in turns], ".0f"), spread([cpu for _, cpu in turns], ".2f")]
        for size, turns in ceilings.items()
        if turns
    ]
    write_table(args.out / "cell.md", ["photos a request", "images/s", "the cell's CPU, ms an image"], rows)


if __name__ == "__main__":
    main()
