"""DETR beside LitServe: the throughput when healthy, and the share on time while a worker freezes."""

import asyncio
import os
import signal
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np

from benchmarks.agreement.served import bodies, each_once
from benchmarks.report import parser, spread, write_table
from benchmarks.servers import Process, Server
from benchmarks.serving.load import open_loop
from gcc_ray.ray_runtime.cpu import CORES
from gcc_ray.ray_runtime.environments import MODEL_ENVIRONMENT, PIXEL_ENVIRONMENT

MODEL = "facebook/detr-resnet-50"
WORKERS = len(CORES)
# These are in multiples of the time that one photo takes.
DEADLINE, FROZEN, THAWED = 4, 4.5, 2
# The load while a worker freezes, over what the whole pool can read.
LOAD = 0.3


def throughput(url: str, photos: Sequence[bytes]) -> float:
    start = perf_counter()
    replies = asyncio.run(each_once(url, photos, 2 * WORKERS))
    return sum(reply.status == 200 for reply in replies) / (perf_counter() - start)


async def on_time(url: str, photos: Sequence[bytes], pid: int, seconds: float, requests: int) -> float:
    """The share within the deadline, of requests that come evenly. One photo takes so many `seconds`."""

    async def freeze() -> None:
        while True:
            await asyncio.sleep(THAWED * seconds)
            os.kill(pid, signal.SIGSTOP)
            try:
                await asyncio.sleep(FROZEN * seconds)
            finally:
                os.kill(pid, signal.SIGCONT)

    freezing = asyncio.create_task(freeze())
    moments = np.arange(requests) * seconds / WORKERS / LOAD
    replies = await open_loop(url, ([photo] for photo in cycle(photos)), moments)
    freezing.cancel()
    return float(np.mean([reply.status == 200 and reply.seconds <= DEADLINE * seconds for reply in replies]))


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--turns", type=int, default=3)
    arguments.add_argument("--requests", type=int, default=20, help="while a worker freezes")
    args = arguments.parse_args(argv)
    photos = bodies(Random(args.seed).sample(sorted(args.photos.rglob("*.[jJ][pP]*[gG]")), 5 * WORKERS))
    environment = os.environ | PIXEL_ENVIRONMENT | MODEL_ENVIRONMENT
    with (
        TemporaryDirectory() as folder,
        Server(model=MODEL, workers=WORKERS, stall_s=120, timeout_s=120) as ours,
        Process(["-m", "benchmarks.detection.lit", MODEL, WORKERS, folder], environment) as theirs,
    ):
        urls = [f"{server.url}/v1/detect" for server in (ours, theirs)]
        pids = ours.whole(WORKERS)[0], int(next(Path(folder).iterdir()).name)
        rates = np.transpose([[throughput(url, photos) for url in urls] for _ in range(args.turns)])
        seconds = WORKERS / rates.mean()
        urls[0] += f"?deadline_ms={1000 * DEADLINE * seconds}"
        shares = [
            asyncio.run(on_time(url, photos, pid, seconds, args.requests))
            for url, pid in zip(urls, pids, strict=True)
        ]
    rows = [
        [name, spread(own, ".2f"), spread(own / rates[1], ".2f"), f"{share:.0%}"]
        for name, own, share in zip(("gcc-ray", "LitServe"), rates, shares, strict=True)
    ]
    write_table(
        args.out / "detection.md", ["", "photos a second", "over LitServe's", "on time, frozen"], rows
    )


if __name__ == "__main__":
    main()
