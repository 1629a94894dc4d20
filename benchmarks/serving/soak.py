"""10,000 requests, each with an image of its own, while workers are killed and frozen at random."""

import asyncio
import os
import random
import re
import signal
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from io import BytesIO
from time import sleep

import numpy as np
import psutil
from PIL import Image

from benchmarks.report import parser, write_table
from benchmarks.servers import wait_for
from benchmarks.serving.load import Reply, body_of, closed_loop, open_loop
from benchmarks.serving.models import LEVELS, Benchmarked
from gcc_ray import AsyncClient, Client
from gcc_ray.config import Settings
from gcc_ray.service.launch import running_service

WORKERS = 5
LASTING = {
    "ProxyActor": "proxy",
    "ServeReplica": "replica",
    "Coordinator": "coordinator",
    "raylet/raylet": "raylet",
}


def request(number: int) -> list[bytes]:
    file = BytesIO()
    Image.new("RGB", (8, 8), tuple(LEVELS[number].tolist())).save(file, "PNG")
    return [body_of([file.getvalue()])]


def resources() -> dict[str, float]:
    from ray._private.internal_api import memory_summary

    objects = re.search(r"Plasma memory usage \d+ MiB, (\d+) objects", memory_summary(stats_only=True))
    assert objects
    figures = {"objects in the store": float(objects[1]), "processes": 0}
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            figures["processes"] += 1
            for name in (name for mark, name in LASTING.items() if mark in process.cmdline()[0]):
                memory = process.memory_info()
                figures[f"{name}: private MiB"] = (memory.rss - memory.shared) / 2**20
                figures[f"{name}: threads"], figures[f"{name}: open files"] = (
                    process.num_threads(),
                    process.num_fds(),
                )
    return figures


async def under_faults(
    url: str, numbers: range, rate: float, rng: random.Random, faults: Counter[str]
) -> list[Reply]:
    """Every few seconds a fault, as long as two workers would be left."""
    load = asyncio.create_task(
        open_loop(f"{url}/v1/classify", map(request, numbers), np.arange(len(numbers)) / rate)
    )
    async with AsyncClient(url) as client:
        while not (await asyncio.wait([load], timeout=rng.uniform(1, 5)))[0]:
            pids = [w.pid for w in (await client.status()).workers if w.state == "ready" and w.pid]
            if len(pids) > 2:
                pid, fault = (
                    rng.choice(pids),
                    rng.choice(["killed", "frozen for good", "frozen for a second"]),
                )
                faults[fault] += 1
                os.kill(pid, signal.SIGKILL if fault == "killed" else signal.SIGSTOP)
                if fault == "frozen for a second":
                    await asyncio.sleep(1)
                    os.kill(pid, signal.SIGCONT)
    return load.result()


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    count, rng, faults = 300 if args.quick else 10_000, random.Random(args.seed), Counter[str]()
    settings = Settings(model="colours", workers=WORKERS, port=0, stall_s=5)
    with (
        running_service(settings, Benchmarked("colours", args.out)) as service,
        Client(service.url) as client,
    ):

        def at_rest() -> tuple[dict[str, float], int]:
            sleep(12)  # Until a worker that froze while idle has been noticed.
            wait_for(lambda: sum(worker.state == "ready" for worker in client.status().workers) == WORKERS)
            counters = client.status().counters
            return resources(), counters.exact + counters.recovered + counters.failed

        # Half of what the cores can do. Nearer to that, the queue would hide what the faults cost.
        bodies = [body for number in range(100) for body in request(number)]
        rate = asyncio.run(closed_loop(f"{service.url}/v1/classify", bodies, 32, 8)) / 2
        asyncio.run(under_faults(service.url, range(count // 5), rate, rng, Counter()))
        before, earlier = at_rest()
        psutil.cpu_percent()
        replies = asyncio.run(under_faults(service.url, range(count // 2), rate, rng, faults))
        midway, _ = at_rest()
        replies += asyncio.run(under_faults(service.url, range(count // 2, count), rate, rng, faults))
        busy = psutil.cpu_percent()
        after, counted = at_rest()

    outcomes = {
        "lost": sum(reply.status != 200 for reply in replies),
        "mixed up": sum(reply.status == 200 and reply.classes != [i] for i, reply in enumerate(replies)),
        "doubled": max(counted - earlier - count, 0),
    }
    p50, p99, slowest = 1000 * np.percentile([reply.seconds for reply in replies], [50, 99, 100])
    totals = {"requests": count, "a second": rate, **faults, **outcomes}
    totals |= {"p50 ms": p50, "p99 ms": p99, "slowest ms": slowest, "cores busy, %": busy}
    write_table(args.out / "soak.md", list(totals), [[f"{value:.0f}" for value in totals.values()]])
    rows = [[name, *(f"{figures[name]:.0f}" for figures in (before, midway, after))] for name in before]
    write_table(args.out / "soak_resources.md", ["", "after warm-up", "midway", "at the end"], rows)
    sys.exit(any(outcomes.values()))


if __name__ == "__main__":
    main()
