"""The longest that a caller with our client waits, when the cell that has its connection is killed or frozen."""

import os
import signal
from collections.abc import Sequence
from time import perf_counter, sleep
from typing import Any

import psutil

from benchmarks.report import parser, write_table
from benchmarks.servers import wait_for
from benchmarks.serving.models import Benchmarked
from benchmarks.serving.soak import picture
from gcc_ray import Client
from gcc_ray.config import Settings
from gcc_ray.service.launch import running_service

WORKERS = 4


def outage(url: str, cells: int, fault: signal.Signals) -> tuple[float, bool]:
    """The seconds, and whether the workers are the same afterwards."""
    with Client(url) as client:

        def whole() -> list[int | None] | None:
            status = client.status()
            pids = [worker.pid for worker in status.workers if worker.state == "ready"]
            return (
                pids if len(pids) == WORKERS and sum(bool(c.workers) for c in status.cells) == cells else None
            )

        before = wait_for(whole)
        ours = {connection.laddr for connection in psutil.Process().net_connections()}
        pids = (cell.pid for cell in client.status().cells)
        os.kill(next(pid for pid in pids if any(c.raddr in ours for c in _accepted(pid, url))), fault)
        times = []
        for number in range(30):
            start = perf_counter()
            client.classify(picture(number))
            times.append(perf_counter() - start)
            sleep(0.03)
        return max(times), wait_for(whole) == before


def _accepted(pid: int, url: str) -> list[Any]:
    return [c for c in psutil.Process(pid).net_connections() if url.endswith(f":{c.laddr.port}")]


def main(argv: Sequence[str] | None = None) -> None:
    args, rows = parser(__doc__).parse_args(argv), []
    for cells in 1, 2:
        settings = Settings(model="colours", workers=WORKERS, coordinators=cells, port=0)
        with running_service(settings, Benchmarked("colours", args.out)) as service:
            for fault in signal.SIGKILL, signal.SIGSTOP:
                seconds, kept = zip(*(outage(service.url, cells, fault) for _ in range(2)), strict=True)
                rows.append(
                    [cells, fault.name, ", ".join(f"{s:.2f}" for s in seconds), "yes" if all(kept) else "no"]
                )
    write_table(args.out / "outages.md", ["cells", "signal", "the longest wait, s", "the same workers"], rows)


if __name__ == "__main__":
    main()
