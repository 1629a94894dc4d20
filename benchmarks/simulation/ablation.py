"""What each mechanism of the scheduler is worth: the simulator, with one of them turned off at a time."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from math import inf
from unittest.mock import patch

import numpy as np

from benchmarks.devices import DEVICES, FAULTS
from benchmarks.report import parser, write_table
from gcc_ray.drill.arrivals import poisson
from gcc_ray.scheduling import Request
from gcc_ray.scheduling.queue import priority_queue
from gcc_ray.scheduling.queue.batching import BatchSizer, Due
from gcc_ray.scheduling.queue.queue import Queue
from gcc_ray.scheduling.recovery.retry import Retries, Review
from gcc_ray.scheduling.recovery.spares import Spares
from gcc_ray.scheduling.workers.pool import Pool
from gcc_ray.simulation.simulator import Simulation
from gcc_ray.simulation.world import SCHEMES, Device, SimulationResult, World

FAST = World(4, 1, arrivals=poisson, device=DEVICES["T4"], jitter=0.04)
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

    def run(self, requests: int, seed: int) -> float:
        simulation = Simulation(self.world, SCHEMES["mosaic"], seed, self.deadline)
        return self.figure(simulation.run(2 * requests // (1 + self.world.images), warm_up=requests // 50))


CASES = {
    "A": Case(FAST.at(750), 0.05),
    "A: median ms": Case(FAST.at(750), 0.05, middle),
    "B": Case(FAST.at(225), 0.035),
    "C": Case(replace(FAST, device=DEVICES["A100, ViT-L/16"], fault=FAULTS["healthy"]).at(800), 0.1),
    "D": Case(replace(SLOW, load=0.9, deadline=2)),
    "E": Case(replace(SLOW, load=0.2, deadline=1.1)),
    "F: p99 ms": Case(replace(SLOW, load=0.3, deadline=20), figure=tail),
    "G": Case(replace(FAST, device=DEVICES["T4, ViT-B/16 at 384"], overhead=4).at(290), 0.1),
}


def _unshrunk(request: Request, inputs: float) -> Due:
    return Due(request.target, request.deadline or inf, inputs)


OFF: dict[str, Callable[[], AbstractContextManager[object]]] = {
    "nothing": nullcontext,
    "riders": lambda: patch.object(Spares, "riders", lambda *_: []),
    "spares in calls of their own": lambda: patch.object(Spares, "call", lambda *_: None),
    "hedges": lambda: patch.object(Retries, "earn", lambda *_: None),
    "retries ahead of the queue": lambda: patch.object(Review, "_last_chance", lambda _: inf),
    "small first reads": lambda: patch.object(priority_queue, "_due", _unshrunk),
    "spacing small calls": lambda: patch.object(Queue, "held_until", lambda *_: -inf),
    "weighing the CPU": lambda: patch.object(BatchSizer, "weigh", lambda *_: None),
    "the next call sent early": lambda: patch.object(Pool, "next_to_end", lambda _: None),
}


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    requests, seeds = (20, 1) if args.quick else (5000, 3)
    rows = []
    for name, off in OFF.items():
        with off():
            runs = [[case.run(requests, args.seed + n) for n in range(seeds)] for case in CASES.values()]
        rows.append([name, *(f"{mean:.{1 if mean < 100 else 0}f}" for mean in np.mean(runs, axis=1))])
        print(*rows[-1], "widest range:", np.ptp(runs, axis=1).round(1), flush=True)
    write_table(args.out / "ablation.md", ["turned off", *CASES], rows)


if __name__ == "__main__":
    main()
