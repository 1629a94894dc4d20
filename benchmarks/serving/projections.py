"""The simulator: checked against the emulated run of `tail`, swept, and taken to 1,000 workers."""

import json
import tracemalloc
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np

from benchmarks.report import parser, write_table
from benchmarks.serving.simulator import SCHEMES, Simulation, World
from gcc_ray import figures
from gcc_ray.tuning.stragglers import Independent

# For each sweep, its values and what they change in the world.
SWEEPS: dict[str, dict[float, dict[str, Any]]] = {
    "share of calls that are slow": {
        p: {"stragglers": Independent(p)} for p in (0.001, 0.005, 0.02, 0.05, 0.1, 0.2)
    },
    "slowdown": {factor: {"slowdown": factor} for factor in (1.2, 1.5, 2, 5, 10, 30)},
    "requests a second, evenly paced": {rate: {"rate": rate} for rate in (1, 4, 6, 8, 10, 13, 16)},
    "requests a second, Poisson": {
        rate: {"rate": rate, "poisson": True} for rate in (0.1, 0.5, 1, 2, 4, 8, 12)
    },
}


def check(out: Path, requests: int, seed: int) -> World:
    """Gives the world, which knows only the uncoded run's healthy requests. The rest is prediction."""
    records, rows = json.loads((out / "tail_emulated.json").read_text()), []
    world = World.like(np.array(records["uncoded"]["milliseconds"]) / 1000)
    print(f"overhead {1000 * world.overhead:.0f} ms, sigma {world.noise:.2f}")
    for scheme in SCHEMES:
        simulated = np.percentile(Simulation(world, scheme, seed).run(requests).milliseconds, [50, 99])
        measured = np.percentile(records[scheme]["milliseconds"], [50, 99])
        rows.append(
            [
                scheme,
                *(
                    f"{s:.0f} against {m:.0f} ({s / m - 1:+.0%})"
                    for s, m in zip(simulated, measured, strict=True)
                ),
            ]
        )
    write_table(out / "simulator_check.md", ["", "p50 ms, simulated against measured", "p99 ms"], rows)
    return world


def sweep(usual: World, out: Path, requests: int, seed: int) -> None:
    figure, axes = figures.panels(2, 2)
    rows = []
    for (name, changes), axis in zip(SWEEPS.items(), axes.flat, strict=True):
        worlds = {value: replace(usual, **change) for value, change in changes.items()}
        results = {
            s: [Simulation(world, s, seed).run(requests) for world in worlds.values()] for s in SCHEMES
        }
        tails = {
            scheme: [np.percentile(r.milliseconds, 99) for r in runs] for scheme, runs in results.items()
        }
        for scheme, tail in tails.items():
            axis.plot(list(worlds), tail, "o-", color=figures.COLOURS[scheme], label=scheme)
        axis.set(xlabel=name, ylabel="p99 latency (ms), simulated", xscale="log", yscale="log")
        axis.set_xticks(list(worlds), map(str, worlds))
        axis.set_xticks([], minor=True)
        axis.set_yticks([100, 200, 500, 1000, 2000], ["100", "200", "500", "1000", "2000"])
        axis.set_yticks([], minor=True)
        for i, (value, ours) in enumerate(zip(worlds, results["mosaic"], strict=True)):
            rows.append(
                [name, value, *(f"{tail[i]:.0f}" for tail in tails.values()), f"{ours.recovered:.1%}"]
            )
    write_table(
        out / "sweeps.md", ["", "value", *(f"p99 ms, {scheme}" for scheme in SCHEMES), "recovered"], rows
    )
    figures.save(figure, out / "sweeps.png")


def project(usual: World, out: Path, requests: int, seed: int) -> None:
    """Two cores could not serve this: it stands for a front end and coordinators that keep up."""
    large = replace(usual, workers=1000, rate=500, poisson=True, node_size=8)
    large, rows = replace(large, preemptions_an_hour=3, failures_an_hour=1), []
    for scheme in SCHEMES:
        result = Simulation(large, scheme, seed).run(requests, warm_up=requests // 10)
        tail = (f"{ms:.0f}" for ms in np.percentile(result.milliseconds, [50, 99, 99.9]))
        rows.append(
            [
                scheme,
                *tail,
                f"{result.recovered:.1%}",
                f"{result.failed:.1%}",
                f"{result.evaluations:.2f}",
                result.outages,
            ]
        )
    header = [
        "",
        "p50 ms",
        "p99 ms",
        "p99.9 ms",
        "recovered",
        "failed",
        "evaluations per image",
        "nodes lost",
    ]
    write_table(out / "large.md", header, rows)


def scale(usual: World, out: Path, requests: int, seed: int) -> None:
    """The scheduler's and the simulator's own cost, as the workers and their load grow together."""
    rows = []
    for workers in 16, 160, 1600:
        world, start = replace(usual, workers=workers, rate=workers / 4), process_time()
        Simulation(world, "mosaic", seed).run(requests, warm_up=0)
        milliseconds = 1000 * (process_time() - start) / requests
        tracemalloc.start()
        Simulation(world, "mosaic", seed).run(workers // 4, warm_up=0)
        rows.append([workers, milliseconds, tracemalloc.get_traced_memory()[1] / 2**20])
        tracemalloc.stop()
    write_table(out / "scale.md", ["workers", "CPU ms a request", "peak MiB in a second of load"], rows)


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    requests = 5 if args.quick else 1000
    measured = (args.out / "tail_emulated.json").exists()
    world = check(args.out, 4 * requests, args.seed) if measured else World()
    sweep(world, args.out, requests, args.seed)
    project(world, args.out, 12 * requests, args.seed)
    scale(world, args.out, 2 * requests, args.seed)


if __name__ == "__main__":
    main()
