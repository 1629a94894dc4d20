"""Checks what `gcc-ray bench` says against real runs: its flags against LitServe, and its number of workers."""

import asyncio
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path
from signal import SIGCONT, SIGSTOP
from tempfile import TemporaryDirectory
from time import perf_counter, sleep
from typing import Any

import numpy as np
import torch

from benchmarks.agreement.served import bodies, each_once
from benchmarks.photos import MODELS, Photos
from benchmarks.report import parser, spread, write_table
from benchmarks.servers import ROOT, Process, Server
from benchmarks.serving.contestants import contestant
from benchmarks.serving.load import closed_loop, open_loop
from gcc_ray import Classifier, Preprocessing
from gcc_ray.tuning.arrivals import poisson

MODEL, WORKERS = MODELS["ResNet-50"], os.cpu_count() or 1
TURNS, TURN_SECONDS = 6, 4
# The emulated model's seconds for an image, and what it is sized for.
SERVICE, RATE, DEADLINE_MS = 0.1, 30, 220


def emulated() -> Classifier:
    """A model that sleeps in 8 layers, for a time that follows its pixels."""

    class Layer(torch.nn.Module):
        def forward(self, batch: torch.Tensor) -> torch.Tensor:
            sleep(SERVICE / 8 * batch[:, 0].numel() / 64**2)
            return batch

    head = torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten()
    return Classifier(
        torch.nn.Sequential(*(Layer() for _ in range(8)), *head), Preprocessing((64, 64), 64), any_size=True
    )


def bench(photos: Path, *flags: object) -> dict[str, Any]:
    began, command = (
        perf_counter(),
        [sys.executable, "-m", "gcc_ray", "bench", str(photos), "--json", *map(str, flags)],
    )
    report: dict[str, Any] = json.loads(subprocess.check_output(command, cwd=ROOT))
    print(f"bench took {perf_counter() - began:.0f} s:", report, flush=True)
    return report


def against_litserve(photos: Photos, flags: Sequence[str]) -> list[list[str]]:
    """The servers take turns, and those that wait are stopped. Ours and one LitServe have the flags."""
    settings = {
        flag[2:].replace("-", "_"): value for flag, value in zip(flags[::2], flags[1::2], strict=True)
    }
    same = "@".join([MODEL, settings.get("runtime", "torch"), settings.get("precision", "float32")])
    sent, rates = bodies(photos.reporting), dict[str, list[float]]()
    truths = np.argmax(photos.model(list(photos.pixels(photos.reporting))), axis=1)
    with Server(None, model=MODEL, workers=WORKERS, **settings) as ours:
        replies = asyncio.run(each_once(f"{ours.url}/v1/classify", sent, 8 * WORKERS))
        agreement = np.mean([reply.classes == [truth] for reply, truth in zip(replies, truths, strict=True)])
        for name, model in {"LitServe, float32": MODEL, "LitServe, the same flags": same}.items():
            with ExitStack() as stack:
                folder = Path(stack.enter_context(TemporaryDirectory()))
                servers: list[Process] = [
                    ours,
                    stack.enter_context(contestant("LitServe", model, WORKERS, 8, folder)),
                ]
                for server in servers:
                    stack.callback(server.signal_all, SIGCONT)
                rates[name] = [_turn(servers, 0, sent) / _turn(servers, 1, sent) for _ in range(TURNS + 1)][
                    1:
                ]
    return [[name, spread(ratios, ".2f"), f"{agreement:.1%}"] for name, ratios in rates.items()]


def _turn(servers: Sequence[Process], running: int, sent: Sequence[bytes]) -> float:
    for at, server in enumerate(servers):
        server.signal_all(SIGCONT if at == running else SIGSTOP)
    sleep(1.5)
    return asyncio.run(closed_loop(f"{servers[running].url}/v1/classify", sent, 16 * WORKERS, TURN_SECONDS))


def real_pool(files: Sequence[Path], workers: int, lost: int, seed: int) -> list[str]:
    """The shares on time and exact. A worker that is `lost` is frozen after a third of the run."""
    moments, sent = poisson(30 * RATE, RATE, np.random.default_rng(seed)), bodies(files)
    with Server(model=f"{__spec__.name}:emulated", workers=workers, stall_s=60) as server:
        url, pids = f"{server.url}/v1/classify?deadline_ms={DEADLINE_MS}", server.whole(workers)
        asyncio.run(open_loop(url, ([body] for body in cycle(sent)), moments[: 4 * RATE] * 3))

        async def run() -> Any:
            for pid in pids[:lost]:
                asyncio.get_running_loop().call_later(moments[-1] / 3, os.kill, pid, SIGSTOP)
            return await open_loop(url, ([body] for body in cycle(sent)), moments)

        replies = asyncio.run(run())
    on_time = np.mean([reply.status == 200 and 1000 * reply.seconds <= DEADLINE_MS for reply in replies])
    return [f"{on_time:.1%}", f"{np.mean([reply.exact == [True] for reply in replies if reply.exact]):.1%}"]


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--only", choices=["flags", "workers"])
    args = arguments.parse_args(argv)
    photos = Photos(args.photos, MODEL, args.out, args.seed)
    with TemporaryDirectory() as choosing:
        for at, file in enumerate(photos.choosing):
            Path(choosing, f"{at}{file.suffix}").symlink_to(file.resolve())
        if args.only != "workers":
            rows = against_litserve(photos, bench(Path(choosing), "--model", MODEL)["flags"])
            write_table(
                args.out / "bench_flags.md", ["against", "our throughput over its", "our agreement"], rows
            )
        if args.only != "flags":
            sized = (
                "--rate",
                RATE,
                "--deadline-ms",
                DEADLINE_MS,
                "--precision",
                "float32",
                "--runtime",
                "torch",
            )
            said = bench(Path(choosing), "--model", f"{__spec__.name}:emulated", "--images", 30, *sized)
            pools = [(said["workers"] - 1, 0), (said["workers"], 0), (said["workers_with_one_lost"], 1)]
            rows = [
                [str(workers), str(lost), *real_pool(photos.reporting, workers, lost, args.seed)]
                for workers, lost in pools
            ]
            write_table(args.out / "bench_workers.md", ["workers", "lost", "on time", "exact"], rows)


if __name__ == "__main__":
    main()
