"""How callers share a short pool, in the simulator. A load is in images, over those that the pool can read exactly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from time import process_time
from typing import Any

import numpy as np

from benchmarks.devices import DEVICES, FAULTS
from benchmarks.report import parser, spread, write_table
from gcc_ray.scheduling import Caller, Policy
from gcc_ray.tuning.simulation.simulator import Simulation
from gcc_ray.tuning.simulation.world import SCHEMES, Device, SimulationResult, Team, World

MODEST, FLOOD, HEAVY = Caller("modest"), Caller("flood"), Caller("heavy", 3)
# The cell takes a twentieth of its measured time, as if there were many, so that only the workers are short.
FOUR = World(4, 1, jitter=0.04, fault=FAULTS["healthy"], overhead=0.05)


@dataclass(frozen=True)
class Pool:
    """Some workers, and the deadline of their callers in seconds."""

    world: World
    deadline: float

    @property
    def capacity(self) -> float:
        batch = Policy().worker_batch
        return self.world.workers * batch / self.world.device.seconds(batch)

    def simulation(self, seed: int) -> Simulation:
        """A service whose audit has learnt from light traffic."""
        simulation = Simulation(self.world, SCHEMES["mosaic"], seed, self.deadline)
        simulation.run(400, warm_up=0)
        simulation.scheduler.queue.lanes.clear()
        return simulation

    def run(self, teams: Mapping[Caller, Team], rounds: float, seed: int) -> dict[Caller, SimulationResult]:
        """Simulates so many deadlines' time. The teams' rates are loads."""
        return self.simulation(seed).run_teams(self.at_loads(teams), rounds * self.deadline)

    def at_loads(self, teams: Mapping[Caller, Team]) -> dict[Caller, Team]:
        return {caller: replace(team, rate=team.rate * self.capacity) for caller, team in teams.items()}


POOLS = {
    "a model of 100 ms": Pool(replace(FOUR, device=Device(0, 0, 0.1)), 0.5),
    "ViT-B on T4s": Pool(replace(FOUR, device=DEVICES["T4, ViT-B/16 at 384"]), 0.1),
    "ResNet-50 on T4s": Pool(replace(FOUR, device=DEVICES["T4"]), 0.1),
}


def answers(result: SimulationResult) -> int:
    return int(np.isfinite(result.seconds).sum())


def beside_a_flood(pool: Pool, deadline: float, rounds: float, seed: int) -> tuple[float, ...]:
    """The modest caller's share on time and exact, the share on time of the flood's answers, and the pool's answers."""
    flood = {FLOOD: Team(4, deadline)}
    alone, both = pool.run(flood, rounds, seed), pool.run(flood | {MODEST: Team(0.2)}, rounds, seed)
    kept = both[FLOOD].on_time / (1 - both[FLOOD].refused)
    ratio = sum(map(answers, both.values())) / answers(alone[FLOOD])
    return 100 * both[MODEST].on_time, 100 * both[MODEST].exact, 100 * kept, ratio


def two_floods(pool: Pool, rounds: float, seed: int) -> float:
    """The answers of a flood with a weight of 3, over those of one with a weight of 1."""
    results = pool.run({HEAVY: Team(6), FLOOD: Team(6)}, rounds / 2, seed)
    return answers(results[HEAVY]) / max(answers(results[FLOOD]), 1)


def scheduler_seconds(pool: Pool, callers: int, load: float, rounds: float, seed: int) -> float:
    """The CPU that the scheduler alone takes, for a load that so many callers share equally."""
    simulation, taken = pool.simulation(seed), [0.0]

    def time(owner: object, name: str) -> None:
        method = getattr(owner, name)

        def timed(*arguments: object) -> Any:
            taken[0] -= process_time()
            try:
                return method(*arguments)
            finally:
                taken[0] += process_time()

        setattr(owner, name, timed)

    time(simulation.scheduler, "handle")
    time(simulation.scheduler, "decide")
    time(simulation.scheduler.admission, "screen")
    teams = {Caller(str(number)): Team(load / callers) for number in range(callers)}
    simulation.run_teams(pool.at_loads(teams), rounds * pool.deadline)
    return taken[0]


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=5)
    args = arguments.parse_args(argv)
    seeds = range(args.seed, args.seed + (2 if args.quick else args.seeds))
    floods, shares = [], []
    for name, pool in POOLS.items():
        rounds = 0.5 if args.quick else 30
        for deadline in 1, 0.5:
            figures = np.transpose([beside_a_flood(pool, deadline, rounds, seed) for seed in seeds])
            floods.append(
                [name, deadline, *(spread(each, ".1f") for each in figures[:3]), spread(figures[3], ".2f")]
            )
        costs = [
            [
                scheduler_seconds(pool, 100, load, rounds / load, seed)
                / scheduler_seconds(pool, 1, load, rounds / load, seed)
                for seed in seeds
            ]
            for load in (0.8, 4)
        ]
        ratios = [two_floods(pool, rounds, seed) for seed in seeds]
        shares.append([name, *(spread(each, ".2f") for each in (ratios, *costs))])
    header = (
        "pool",
        "the flood's deadline",
        "on time, %",
        "exact, %",
        "the flood's on time, %",
        "the pool's answers",
    )
    write_table(args.out / "teams-flood.md", header, floods)
    columns = "pool", "answers, 3 to 1", "CPU at a load of 0.8", "CPU at a load of 4"
    write_table(args.out / "teams-shares.md", columns, shares)


if __name__ == "__main__":
    main()
