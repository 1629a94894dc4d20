"""Agreement against load, in the simulator, with ViT-B's real outputs and its reads' measured times."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from time import thread_time
from unittest.mock import patch

import numpy as np
import torch

from benchmarks.devices import FAULTS
from benchmarks.photos import MODELS, Photos
from benchmarks.report import band, parser, spread, write_table
from gcc_ray.display.figures import COLOURS, panels, save
from gcc_ray.scheduling import EXACT
from gcc_ray.scheduling.recovery.second_reads import SecondReads
from gcc_ray.tuning.arrivals import poisson
from gcc_ray.tuning.simulation.reads import Reads
from gcc_ray.tuning.simulation.simulator import Simulation
from gcc_ray.tuning.simulation.world import SCHEMES, World

LOADS = 0.8, 1.0, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.8
TWICE, BLIND, LATE = "second reads", "shrinking blindly", "exact reads only"
LINES = {TWICE: COLOURS["mosaic"], BLIND: COLOURS["always small"], LATE: COLOURS["uncoded"]}
# The images of a call that is timed, and how often it is.
BATCH, TIMINGS = 4, 3


def measured(photos: Photos, files: list[Path]) -> Reads:
    """Each read's outputs for these photos, and its time on one core."""
    pixels, threads = photos.pixels(files), torch.get_num_threads()
    outputs = {read.name: photos.outputs(read, pixels) for read in photos.runners}
    calls = {read.name: (runner, list(map(read, pixels[:BATCH]))) for read, runner in photos.runners.items()}
    calls[EXACT], seconds = (photos.replica, list(pixels[:BATCH])), dict[str, float]()
    torch.set_num_threads(1)
    for name, (runner, images) in [*calls.items()] * TIMINGS:
        start = thread_time()
        runner(images)
        seconds[name] = min(thread_time() - start, seconds.get(name, np.inf))
    torch.set_num_threads(threads)
    return Reads(
        {EXACT: np.array(photos.model(list(pixels)))} | outputs,
        {name: taken / seconds[EXACT] for name, taken in seconds.items()},
        list(photos.runners),
    )


def simulate(policy: str, load: float, reads: Reads, requests: int, seed: int) -> tuple[float, float]:
    """The agreement and the share on time, of 8 workers with a deadline of 10 reads, once a third has been served."""
    world = World(8, 1, load, deadline=10, arrivals=poisson, jitter=0.05, fault=FAULTS["healthy"])
    simulation = Simulation(world, SCHEMES["uncoded" if policy == LATE else "mosaic"], seed, reads=reads)
    with patch.object(SecondReads, "batch", return_value=None) if policy == BLIND else nullcontext():
        result = simulation.run(requests, warm_up=0, ignored=requests // 3)
    return result.agreement, result.on_time


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--model", choices=MODELS, default="ViT-B/16")
    args = arguments.parse_args(argv)
    photos = Photos(args.photos, MODELS[args.model], args.out, args.seed)
    reads = measured(photos, photos.reporting[: BATCH if args.quick else None])
    rows = [[name, f"{cost:.2f}", f"{reads.agreement(name):.1%}"] for name, cost in reads.costs.items()]
    write_table(args.out / "reads.md", ["read", "time", "agreement"], rows)

    loads, requests, seeds = (LOADS[::4], 60, 2) if args.quick else (LOADS, 6000, 3)
    figure, [axes] = panels(1, 2)
    columns = []
    for policy, colour in LINES.items():
        runs = [[simulate(policy, x, reads, requests, args.seed + n) for n in range(seeds)] for x in loads]
        for axis, shares in zip(axes, 100 * np.moveaxis(np.array(runs), -1, 0), strict=True):
            band(axis, loads, shares, policy, color=colour)
            columns.append([spread(each, ".1f") for each in shares])
    for axis, label in zip(axes, ["answers that agree, %", "requests on time, %"], strict=True):
        axis.set(xlabel="load, over what exact reads can carry", ylabel=label)
    save(figure, args.out / "agreement.png")
    header = ["load", *(f"{policy}: {what}, %" for policy in LINES for what in ("agreement", "on time"))]
    write_table(args.out / "agreement.md", header, list(zip(loads, *columns, strict=True)))


if __name__ == "__main__":
    main()
