"""The on-time load: the highest at which 99% of requests meet their deadline and 98% of answers agree.

It is searched for in the simulator.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path

from benchmarks.photos import Photos
from benchmarks.reads import RealReads
from benchmarks.report import parser, write_table
from gcc_ray.display import figures
from gcc_ray.tuning.arrivals import Recorded, poisson
from gcc_ray.tuning.simulation.reads import RUNGS, Reads
from gcc_ray.tuning.simulation.simulator import Simulation
from gcc_ray.tuning.simulation.world import SCHEMES, Device, Scheme, SimulationResult, World

MODEL = "resnet50.a1_in1k"
ON_TIME, AGREEMENT = 0.99, 0.98
# So slow that two cores can carry the front end of 16 such workers.
USUAL = World(device=Device(0, 0, 0.4), arrivals=poisson)
# A hedge waits for an idle worker, or goes ahead of the queue: at its last chance, or as soon as it is late.
HEDGING = [
    replace(SCHEMES["hedging"], hedge_budget=budget, deadline=told)
    for told in (0, 1, inf)
    for budget in (0.1, 0.03, 1)
]
CONTESTANTS = {
    "mosaic": [SCHEMES["mosaic"]],
    "hedging": HEDGING,
    "uncoded": [SCHEMES["uncoded"]],
    "always small": [replace(HEDGING[0], read=rung.name) for rung in RUNGS],
}


@dataclass(frozen=True)
class Point:
    """Loads are tried in multiples of `step`, with so many `requests`."""

    name: str
    world: World
    requests: int
    step: float = 0.05

    def run(self, scheme: Scheme, load: float, reads: Reads, seed: int) -> SimulationResult:
        return Simulation(replace(self.world, load=load), scheme, seed, reads=reads).run(self.requests)


def points(trace: Path | None, quick: bool) -> list[Point]:
    found = [
        Point(
            f"{images} images, deadline {deadline:g}",
            replace(USUAL, images=images, deadline=deadline),
            requests,
        )
        for images, deadline, requests in ((2, 1.5, 4000), (2, 2, 4000), (8, 3, 2000))
    ]
    if trace:
        arrivals = Recorded.read(trace)
        world = replace(USUAL, images=2, deadline=3, arrivals=arrivals)
        found.append(Point(f"2 images, deadline 3, {trace.stem}", world, len(arrivals.gaps) + 1, 0.005))
    return [replace(point, requests=10, step=0.5) for point in found[-1:]] if quick else found


def passes(result: SimulationResult) -> bool:
    return result.on_time >= ON_TIME and result.agreement >= AGREEMENT


def search(
    point: Point, schemes: Sequence[Scheme], reads: Reads, seed: int
) -> tuple[float, Scheme, SimulationResult]:
    """The on-time load, the scheme that has it, and its result there.

    If it is 0, the result is that at the lightest load: of those that were on time, the one that agrees most.
    """
    steps, tried = 0, []
    for scheme in schemes:
        low, high, stride = steps, 64, 1  # It passes at `low` steps, or need not, and fails at `high`.
        while high - low > 1:
            middle = min(low + stride, (low + high) // 2)
            result = point.run(scheme, middle * point.step, reads, seed)
            tried.append((middle * passes(result), scheme, result))
            low, high, stride = (middle, high, 8 * stride) if passes(result) else (low, middle, stride)
        steps = low
    _, scheme, result = max(tried, key=lambda t: (t[0], min(t[2].on_time, ON_TIME), t[2].agreement))
    return round(steps * point.step, 3), scheme, result


def describe(scheme: Scheme) -> str:
    if scheme not in HEDGING:
        return "" if scheme in SCHEMES.values() else scheme.read
    when = {0: "ahead of the queue", 1: "ahead of the queue at the last chance", inf: "on idle workers"}
    return f"budget {scheme.hedge_budget:g}, {when[scheme.deadline]}"


def plot(point: Point, best: dict[str, Scheme], reads: Reads, seed: int, path: Path) -> None:
    figure, axes = figures.panels(1, 2)
    loads = [0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2]
    for name, scheme in best.items():
        results = [
            replace(point, requests=point.requests // 2).run(scheme, load, reads, seed) for load in loads
        ]
        style = {"color": figures.COLOURS[name], "marker": "o", "lw": 2}
        label = {"mosaic": "gcc-ray", "uncoded": "waiting for all"}.get(name, name)
        axes[0, 0].plot(loads, [100 * result.on_time for result in results], label=label, **style)
        axes[0, 1].plot(loads, [100 * result.agreement for result in results], **style)
    for axis, bar, label in zip(
        axes.flat, (ON_TIME, AGREEMENT), ("requests on time", "answers that agree"), strict=True
    ):
        axis.axhline(100 * bar, color="k", linestyle=":", lw=1)
        axis.set(xlabel="load, over the pool's uncoded capacity", ylabel=f"{label} (%)")
    axes[0, 0].set_ylim(50, 101)
    figure.suptitle(f"Simulated: 16 workers, Poisson arrivals, {point.name} idle medians")
    figures.save(figure, path)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--trace", type=Path, help="recorded arrivals, in seconds, one on each line")
    args = arguments.parse_args(argv)
    photos = Photos(args.photos, MODEL, args.out, args.seed)
    reads, rows = RealReads.of(photos, photos.reporting[: 2 if args.quick else None]), []
    agreements = [f"{reads.agreement(rung.name):.1%}" for rung in RUNGS]
    write_table(args.out / "rungs.md", ["", *(rung.name for rung in RUNGS)], [[MODEL, *agreements]])
    for point in points(args.trace, args.quick):
        best = {}
        for name, schemes in CONTESTANTS.items():
            load, best[name], result = search(point, schemes[: 1 if args.quick else None], reads, args.seed)
            shares = (f"{share:.1%}" for share in (result.on_time, result.exact, result.agreement))
            rows.append([point.name, name, describe(best[name]), f"{load:g}", *shares])
            print(*rows[-1], sep=", ", flush=True)
        if point.world.deadline == 2 or args.quick:
            plot(point, best, reads, args.seed, args.out / "on_time.png")
    write_table(
        args.out / "on_time.md",
        ["", "", "at its best", "on-time load", "on time", "exact", "agreement"],
        rows,
    )


if __name__ == "__main__":
    main()
