"""What each mechanism of the scheduler is worth: the simulator, with one of them turned off at a time.

Every run of a case has the same seeds, so a figure is the mean change from the run with nothing turned off.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from math import inf
from unittest.mock import patch

import numpy as np

from benchmarks.devices import DEVICES, FAULTS
from benchmarks.report import interval, parser, write_table
from gcc_ray.codes.base import Array
from gcc_ray.scheduling import Request
from gcc_ray.scheduling.queue import priority_queue
from gcc_ray.scheduling.queue.batching import Run
from gcc_ray.scheduling.recovery.retry import Retries, Review
from gcc_ray.scheduling.recovery.spares import Spares
from gcc_ray.scheduling.workers.pool import Pool
from gcc_ray.tuning.arrivals import poisson
from gcc_ray.tuning.simulation.simulator import Simulation
from gcc_ray.tuning.simulation.world import SCHEMES, TRANSPORTS, Device, SimulationResult, World

FAST = World(4, 1, arrivals=poisson, device=DEVICES["T4"], jitter=0.04)
RACE = replace(FAST, device=DEVICES["T4, ViT-B/16 at 384"])
SLOW = World(16, 2, arrivals=poisson, device=Device(0, 0, 0.4))


def missed(result: SimulationResult) -> float:
    return 100 * (1 - result.on_time)


def middle(result: SimulationResult) -> float:
    return float(1000 * np.median(result.seconds))


def tail(result: SimulationResult) -> float:
    return float(1000 * np.percentile(result.seconds, 99, method="lower"))


@dataclass(frozen=True)
class Case:
    """`deadline` is in seconds, in place of the world's."""

    world: World
    deadline: float | None = None
    figure: Callable[[SimulationResult], float] = missed

    def run(self, transport: str, requests: int, seed: int) -> float:
        world = replace(self.world, transport=TRANSPORTS[transport])
        simulation = Simulation(world, SCHEMES["mosaic"], seed, self.deadline)
        return self.figure(simulation.run(2 * requests // (1 + world.images), warm_up=requests // 50))


CASES = {
    "A": Case(FAST.at(750), 0.05),
    "A: median ms": Case(FAST.at(750), 0.05, middle),
    "B": Case(FAST.at(225), 0.035),
    "C": Case(replace(FAST, device=DEVICES["A100, ViT-L/16"], fault=FAULTS["healthy"]).at(800), 0.1),
    "D": Case(replace(SLOW, load=0.9, deadline=2)),
    "E": Case(replace(SLOW, load=0.2, deadline=1.1)),
    "F: p99 ms": Case(replace(SLOW, load=0.3, deadline=20), figure=tail),
    "G": Case(replace(RACE, overhead=4).at(290), 0.1),
    "H": Case(replace(RACE, fault=FAULTS["frozen"]).at(370), 0.1),
}


def _unshrunk(request: Request, inputs: float) -> Run:
    return Run(request.target, request.deadline or inf, inputs)


OFF: dict[str, Callable[[], AbstractContextManager[object]]] = {
    "spares in calls of their own": lambda: patch.object(Spares, "call", lambda *_: None),
    "hedges": lambda: patch.object(Retries, "earn", lambda *_: None),
    "retries ahead of the queue": lambda: patch.object(Review, "_last_chance", lambda _: inf),
    "small first reads": lambda: patch.object(priority_queue, "run_of", _unshrunk),
    "the next call sent early": lambda: patch.object(Pool, "next_to_end", lambda _: None),
}


def _change(differences: Array) -> str:
    """The mean of the seeds' differences with its 95% interval. It is bold if that is all on the worse side."""
    mean, half = interval(differences)
    text = f"{mean:+.1f} ± {half:.1f}"
    return f"**{text}**" if mean - half > 0.05 else text


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--transports", nargs="+", choices=TRANSPORTS, default=list(TRANSPORTS))
    arguments.add_argument("--off", nargs="+", choices=OFF, default=list(OFF))
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = arguments.parse_args(argv)
    requests, seeds = (20, 2) if args.quick else (3000, 5)

    def figures(transport: str) -> Array:
        """Each case's figure for each seed."""
        runs = [
            [CASES[name].run(transport, requests, args.seed + n) for n in range(seeds)] for name in args.cases
        ]
        return np.array(runs)

    for transport in args.transports:
        usual = figures(transport)
        rows = [["nothing", *(f"{mean:.1f}" for mean in usual.mean(axis=1))]]
        for name in args.off:
            with OFF[name]():
                rows.append([name, *map(_change, figures(transport) - usual)])
            print(transport, *rows[-1], flush=True)
        write_table(args.out / f"ablation_{transport}.md", ["turned off", *args.cases], rows)


if __name__ == "__main__":
    main()
