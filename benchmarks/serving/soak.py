"""5,000 requests, each with its own image, through our client, on a cluster of three nodes on this machine.

Meanwhile workers and cells are killed and frozen, nodes are drained, and the load makes the pool grow and shrink.
"""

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
from typing import Any

import numpy as np
import psutil
from PIL import Image

from benchmarks.report import parser, write_table
from benchmarks.servers import wait_for
from benchmarks.serving.load import Reply
from benchmarks.serving.models import LEVELS, Benchmarked
from benchmarks.serving.nodes import drain, local_cluster
from gcc_ray import AsyncClient, Client, GCCRayError
from gcc_ray.config.settings import Settings
from gcc_ray.service.launch import running_service
from gcc_ray.wire import Status

LEAST, MOST, DEADLINE_MS = 4, 7, 500
# Requests a second, which take turns for so many seconds each.
RATES, PHASE = (12, 40), 20
# The CPUs of each node, the seconds between drains, and their notice.
NODE, DRAIN_EVERY, NOTICE = 3, 40, 20
FAULTS = "killed", "frozen for good", "frozen for a second"
# The share of the faults that strike a cell.
OF_CELLS = 0.15


def picture(number: int) -> bytes:
    file = BytesIO()
    Image.new("RGB", (8, 8), tuple(LEVELS[number].tolist())).save(file, "PNG")
    return file.getvalue()


def resources(status: Status, cluster: Any) -> dict[str, float]:
    """Of the cell that is never struck, and of the head's lasting processes."""
    from ray._private.internal_api import memory_summary

    objects = re.search(r"Plasma memory usage \d+ MiB, (\d+) objects", memory_summary(stats_only=True))
    assert objects
    family = psutil.Process().children(recursive=True)
    figures = {"objects in the store": float(objects[1]), "processes": len(family)}
    pids = {name: cluster.head_node.all_processes[name][0].process.pid for name in ("raylet", "gcs_server")}
    pids["cell"] = next(cell.pid for cell in status.cells if cell.node == cluster.head_node.node_id)
    for name, pid in pids.items():
        process = psutil.Process(pid)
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


async def offer(url: str, numbers: range) -> list[Reply]:
    async with AsyncClient(url) as client:
        start, moment, tasks = perf_counter(), 0.0, []
        for number in numbers:
            moment += 1 / RATES[int(moment / PHASE) % 2]
            await asyncio.sleep(start + moment - perf_counter())
            tasks.append(asyncio.create_task(send(client, number, start + moment)))
        return await asyncio.gather(*tasks)


async def preempt(cluster: Any, rng: random.Random, faults: Counter[str]) -> None:
    """A node gets its notice, another comes, and the first goes when the notice is up."""
    while True:
        await asyncio.sleep(DRAIN_EVERY - NOTICE)
        node = rng.choice(sorted(cluster.worker_nodes, key=lambda node: node.node_id))
        drain(cluster.address, node.node_id, NOTICE)
        faults["nodes drained"] += 1
        try:
            cluster.add_node(num_cpus=NODE, wait=False)
            await asyncio.sleep(NOTICE)
        finally:
            await asyncio.to_thread(cluster.remove_node, node, allow_graceful=False)


async def under_faults(
    url: str, numbers: range, cluster: Any, rng: random.Random, faults: Counter[str]
) -> list[Reply]:
    """Every few seconds a fault, as long as a cell and three workers would be left.

    The head's cell is spared, so that its memory can be followed. It meets every fault of the others.
    """
    async with AsyncClient(url) as client:
        # In a thread, since adding a node blocks the main one for seconds.
        load = asyncio.create_task(asyncio.to_thread(asyncio.run, offer(url, numbers)))
        preempting = asyncio.create_task(preempt(cluster, rng, faults))
        while not (await asyncio.wait([load], timeout=rng.uniform(1, 5)))[0]:
            status, fault = await client.status(), rng.choice(FAULTS)
            workers = [w.pid for w in status.workers if w.state == "ready" and w.pid]
            cells = [
                cell.pid for cell in status.cells if cell.workers and cell.node != cluster.head_node.node_id
            ]
            kind, pids = ("cell", cells) if cells and rng.random() < OF_CELLS else ("worker", workers)
            if len(workers) > 3:
                faults[f"{kind}s {fault}"] += 1
                with suppress(ProcessLookupError):
                    os.kill(pid := rng.choice(pids), signal.SIGKILL if fault == "killed" else signal.SIGSTOP)
                    if fault == "frozen for a second":
                        await asyncio.sleep(1)
                        os.kill(pid, signal.SIGCONT)
        preempting.cancel()
        await asyncio.wait([preempting])
    return load.result()


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    count, rng, faults = 300 if args.quick else 5000, random.Random(args.seed), Counter[str]()
    pool: dict[str, Any] = {"workers": LEAST, "max_workers": MOST, "scale_down_s": 5, "stall_s": 5}
    with (
        local_cluster(NODE, nodes=2, node_cpus=NODE) as cluster,
        running_service(
            Settings(model="colours", address=cluster.address, port=0, **pool),
            Benchmarked("colours", args.out),
        ) as service,
        Client(service.url) as client,
    ):

        def at_rest() -> dict[str, float]:
            sleep(12)  # Until a worker that froze while idle has been noticed.
            wait_for(lambda: [worker.state for worker in client.status().workers] == ["ready"] * LEAST)
            return resources(client.status(), cluster)

        asyncio.run(under_faults(service.url, range(count // 25), cluster, rng, Counter()))
        before = at_rest()
        psutil.cpu_percent()
        replies = asyncio.run(under_faults(service.url, range(count // 2), cluster, rng, faults))
        midway = at_rest()
        replies += asyncio.run(under_faults(service.url, range(count // 2, count), cluster, rng, faults))
        busy = psutil.cpu_percent()
        after = at_rest()
        faults["resizes"] = sum(event.event == "pool_resized" for event in service.events())

    outcomes = {
        "lost": sum(reply.status != 200 for reply in replies),
        "mixed up": sum(reply.status == 200 and reply.classes[:1] != [i] for i, reply in enumerate(replies)),
        "doubled": sum(len(reply.classes) > 1 for reply in replies),
    }
    p50, p99, slowest = 1000 * np.percentile([reply.seconds for reply in replies], [50, 99, 100])
    totals: dict[str, float] = {"requests": count, **dict(sorted(faults.items())), **outcomes}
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
