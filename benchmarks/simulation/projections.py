"""The simulator, asked how many workers a rate needs, and how a large cluster would fare."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.report import parser, write_table
from gcc_ray.tuning.arrivals import poisson
from gcc_ray.tuning.simulation.simulator import Simulation
from gcc_ray.tuning.simulation.world import SCHEMES, World

USUAL = World(images=2, load=0.6, deadline=2, arrivals=poisson)


def size(out: Path, requests: int, seed: int) -> None:
    """The highest load at which 99% of requests are on time and 90% of answers are exact."""
    deadlines, rows = (1.5, 2, 3), []
    for workers in 4, 8, 16, 64:
        row: list[object] = [workers]
        for deadline in deadlines:
            low, high = 0, 22
            while high - low > 1:
                middle = (low + high) // 2
                world = replace(USUAL, workers=workers, deadline=deadline, load=middle / 20)
                result = Simulation(world, SCHEMES["mosaic"], seed).run(requests, warm_up=requests // 20)
                low, high = (
                    (middle, high) if result.on_time >= 0.99 and result.exact >= 0.9 else (low, middle)
                )
            row.append(f"{low / 20:.2f}")
        rows.append(row)
    write_table(out / "sizing.md", ["workers", *(f"deadline {deadline:g}" for deadline in deadlines)], rows)


def project(out: Path, requests: int, seed: int) -> None:
    """Two cores could not serve this: it stands for a front end that keeps up. It is one coordinator's share of
    1,000 workers on 125 nodes, with `--coordinators 20`: 50 workers, each on another node.
    """
    large = replace(
        USUAL, workers=50, images=8, load=0.8, node_size=1, preemptions_an_hour=3, failures_an_hour=1
    )
    rows = []
    for scheme in "uncoded", "hedging", "mosaic":
        result = Simulation(large, SCHEMES[scheme], seed).run(requests, warm_up=requests // 10)
        tail = (f"{1000 * s:.0f}" for s in np.percentile(result.seconds, [50, 99, 99.9], method="lower"))
        shares = f"{result.on_time:.1%}", f"{result.exact:.1%}"
        rows.append([scheme, *tail, *shares, f"{result.evaluations:.2f}", result.outages])
    header = ["", "p50 ms", "p99 ms", "p99.9 ms", "on time", "exact", "evaluations per image", "nodes lost"]
    write_table(out / "large.md", header, rows)


def main(argv: Sequence[str] | None = None) -> None:
    parts = {"size": (size, 2000), "project": (project, 12_000)}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args = arguments.parse_args(argv)
    for part, requests in map(parts.__getitem__, args.only):
        part(args.out, 3 if args.quick else requests, args.seed)


if __name__ == "__main__":
    main()
