"""10,000 requests, each with its own image, through our client, while workers and cells are killed and frozen."""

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
from time import perf_counter, sleep

import numpy as np
import psutil
from PIL import Image

from benchmarks.report import parser, write_table
from benchmarks.servers import wait_for
from benchmarks.serving.load import Reply, body_of, closed_loop
from benchmarks.serving.models import LEVELS, Benchmarked
from gcc_ray import AsyncClient, Client, GCCRayError
from gcc_ray.config import Settings
from gcc_ray.service.launch import running_service
from gcc_ray.wire import Status

WORKERS, CELLS, DEADLINE_MS = 6, 2, 500
FAULTS = "killed", "frozen for good", "frozen for a second"
# The share of the faults that strike a cell.
OF_CELLS = 0.15


def picture(number: int) -> bytes:
    file = BytesIO()
    Image.new("RGB", (8, 8), tuple(LEVELS[number].tolist())).save(file, "PNG")
    return file.getvalue()


def resources(status: Status) -> dict[str, float]:
    """Of the cell that is never struck, and of Ray's lasting processes."""
    from ray._private.internal_api import memory_summary

    objects = re.search(r"Plasma memory usage \d+ MiB, (\d+) objects", memory_summary(stats_only=True))
    assert objects
    family = psutil.Process().children(recursive=True)
    figures = {"objects in the store": float(objects[1]), "processes": len(family)}
    for process in family:
        name = "cell" if process.pid == status.cells[0].pid else process.name()
        if name in ("cell", "raylet", "gcs_server"):
            memory = process.memory_info()
            figures[f"{name}: private MiB"] = (memory.rss - memory.shared) / 2**20
            figures |= {f"{name}: threads": process.num_threads(), f"{name}: open files": process.num_fds()}
    return figures


async def send(client: AsyncClient, number: int, due: float) -> Reply:
    try:
        predictions = await client.classify(picture(number), top_k=1, deadline_ms=DEADLINE_MS)
    except GCCRayError as error:
        return Reply(perf_counter() - due, error.status, [], [])
    classes = [p.top[0].index if p.top else None for p in predictions]
    return Reply(perf_counter() - due, 200, classes, [p.exact for p in predictions])


async def offer(client: AsyncClient, numbers: range, rate: float) -> list[Reply]:
    start, tasks = perf_counter(), []
    for at, number in enumerate(numbers):
        await asyncio.sleep(start + at / rate - perf_counter())
        tasks.append(asyncio.create_task(send(client, number, start + at / rate)))
    return await asyncio.gather(*tasks)


async def under_faults(
    url: str, numbers: range, rate: float, rng: random.Random, faults: Counter[str]
) -> list[Reply]:
    """Every few seconds a fault, as long as a cell and three workers would be left.

    Cell 0 is spared, so that its memory can be followed. It meets every fault of the other.
    """
    async with AsyncClient(url) as client:
        load = asyncio.create_task(offer(client, numbers, rate))
        while not (await asyncio.wait([load], timeout=rng.uniform(1, 5)))[0]:
            status, fault = await client.status(), rng.choice(FAULTS)
            workers = [w.pid for w in status.workers if w.state == "ready" and w.pid]
            cells = [cell.pid for cell in status.cells[1:] if cell.workers]
            kind, pids = ("cell", cells) if cells and rng.random() < OF_CELLS else ("worker", workers)
            if len(workers) > 3:
                faults[f"{kind}s {fault}"] += 1
                with suppress(ProcessLookupError):
                    os.kill(pid := rng.choice(pids), signal.SIGKILL if fault == "killed" else signal.SIGSTOP)
                    if fault == "frozen for a second":
                        await asyncio.sleep(1)
                        os.kill(pid, signal.SIGCONT)
    return load.result()


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    count, rng, faults = 300 if args.quick else 10_000, random.Random(args.seed), Counter[str]()
    settings = Settings(model="colours", workers=WORKERS, coordinators=CELLS, port=0, stall_s=5)
    with (
        running_service(settings, Benchmarked("colours", args.out)) as service,
        Client(service.url) as client,
    ):

        def at_rest() -> dict[str, float]:
            sleep(12)  # Until a worker that froze while idle has been noticed.
            wait_for(lambda: sum(worker.state == "ready" for worker in client.status().workers) == WORKERS)
            return resources(client.status())

        # A sixth of what the cores can do. Replacements need the rest, and a queue would hide what faults cost.
        bodies = [body_of([picture(number)]) for number in range(100)]
        rate = asyncio.run(closed_loop(f"{service.url}/v1/classify", bodies, 32, 8)) / 6
        asyncio.run(under_faults(service.url, range(count // 10), rate, rng, Counter()))
        before = at_rest()
        psutil.cpu_percent()
        replies = asyncio.run(under_faults(service.url, range(count // 2), rate, rng, faults))
        midway = at_rest()
        replies += asyncio.run(under_faults(service.url, range(count // 2, count), rate, rng, faults))
        busy = psutil.cpu_percent()
        after = at_rest()

    outcomes = {
        "lost": sum(reply.status != 200 for reply in replies),
        "mixed up": sum(reply.status == 200 and reply.classes[:1] != [i] for i, reply in enumerate(replies)),
        "doubled": sum(len(reply.classes) > 1 for reply in replies),
    }
    p50, p99, slowest = 1000 * np.percentile([reply.seconds for reply in replies], [50, 99, 100])
    totals = {"requests": count, "a second": rate, **dict(sorted(faults.items())), **outcomes}
    totals["on time, per 1,000"] = 1000 * np.mean(
        [r.status == 200 and 1000 * r.seconds <= DEADLINE_MS for r in replies]
    )
    totals |= {"p50 ms": p50, "p99 ms": p99, "slowest ms": slowest, "cores busy, %": busy}
    write_table(args.out / "soak.md", list(totals), [[f"{value:.0f}" for value in totals.values()]])
    rows = [[name, *(f"{figures[name]:.0f}" for figures in (before, midway, after))] for name in before]
    write_table(args.out / "soak_resources.md", ["", "after warm-up", "midway", "at the end"], rows)
    sys.exit(any(outcomes.values()))


if __name__ == "__main__":
    main()
