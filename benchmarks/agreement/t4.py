"""Four simulated T4s with ResNet-50, beyond the load that exact reads bear, with and without half precision."""

from collections.abc import Sequence

import numpy as np

from benchmarks.devices import DEVICES, FAULTS
from benchmarks.photos import MODELS, Photos
from benchmarks.report import parser, spread, write_table
from gcc_ray.scheduling import EXACT
from gcc_ray.tuning.arrivals import poisson
from gcc_ray.tuning.simulation.reads import COSTS, RUNGS, Reads
from gcc_ray.tuning.simulation.simulator import Simulation
from gcc_ray.tuning.simulation.world import SCHEMES, World
from gcc_ray.worker.cheap_reads import half_reads

WORKERS = 4
IMAGES = 4
# A factor on the cell's costs. The simulator's own cell takes 2,000 images a second, and would be the limit.
OVERHEAD = 0.25
DEADLINE = 0.1
# The share of requests that must be on time at a load that is borne.
ON_TIME = 0.99
WORLD = World(
    WORKERS,
    IMAGES,
    arrivals=poisson,
    device=DEVICES["T4"],
    jitter=0.05,
    fault=FAULTS["healthy"],
    overhead=OVERHEAD,
)


def models(photos: Photos, count: int | None) -> dict[str, Reads]:
    """The real model's outputs, with the reads that a worker offers in each case."""
    pixels = photos.pixels(photos.reporting[:count])
    exact = {EXACT: np.array(photos.model(list(pixels)))}
    thumbnails = {rung.name: photos.outputs(rung, pixels) for rung in RUNGS}
    reads = half_reads("float16", RUNGS)
    outputs = {read.name: np.array(photos.in_float16(list(map(read, pixels)))) for read in reads}
    costs = {EXACT: 1.0} | {read.name: COSTS[read.change.name if read.change else EXACT] for read in reads}
    devices = dict.fromkeys(outputs, DEVICES["T4, mixed precision"])
    return {
        "half precision": Reads(exact | outputs, costs, reads, devices=devices),
        "thumbnails alone": Reads(exact | thumbnails),
    }


def borne_by_exact_reads(reads: Reads, requests: int, seed: int) -> float:
    """The most requests a second at which exact reads are on time."""
    low, high = 0.0, WORKERS * 32 / DEVICES["T4"].seconds(32) / IMAGES
    for _ in range(6):
        rate = (low + high) / 2
        result = Simulation(WORLD.at(rate), SCHEMES["--code uncoded"], seed, DEADLINE, reads).run(requests)
        low, high = (rate, high) if result.on_time >= ON_TIME else (low, rate)
    return low


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__, photos=True).parse_args(argv)
    count, requests, seeds = (4, 30, 2) if args.quick else (None, 6000, 5)
    cases = models(Photos(args.photos, MODELS["ResNet-50"], args.out, args.seed), count)
    half = cases["half precision"]
    print({read.name: f"{half.agreement(read.name):.1%}" for read in half.offered})
    borne, rows = borne_by_exact_reads(half, requests, args.seed), []
    for name, reads in cases.items():
        for times in 1.5, 2, 2.5:
            world = WORLD.at(times * borne)
            runs = [
                Simulation(world, SCHEMES["mosaic"], args.seed + n, DEADLINE, reads).run(requests)
                for n in range(seeds)
            ]
            shares = 100 * np.array([(run.on_time, run.agreement, run.exact) for run in runs])
            rows.append(
                [name, times, f"{IMAGES * world.rate:.0f}", *(spread(each, ".1f") for each in shares.T)]
            )
    header = ["reads", "load", "images a second", "on time, %", "agreement, %", "exact, %"]
    write_table(args.out / "t4.md", header, rows)


if __name__ == "__main__":
    main()
