"""Pre-emptible GPUs under a bursty load, simulated: the share of requests on time, and the GPU hours.

A spot trace says which nodes the cloud has to offer. A node is paid for from when it is asked for, works two
minutes later, and goes without notice when the trace removes it. Both traces run at their own speed.
"""

import csv
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, inf
from pathlib import Path

import numpy as np

from benchmarks.photos import Photos
from benchmarks.reads import RealReads
from benchmarks.report import parser, write_table
from benchmarks.simulation.on_time import MODEL, ON_TIME
from gcc_ray.autoscaling.autoscaler import Autoscaler, Bounds
from gcc_ray.autoscaling.usage import Meter
from gcc_ray.codes.base import Array
from gcc_ray.config.settings import Settings
from gcc_ray.scheduling import Decisions, Failed, Request, Resized, Worker
from gcc_ray.tuning.arrivals import Recorded, poisson
from gcc_ray.tuning.simulation.reads import Reads
from gcc_ray.tuning.simulation.simulator import Simulation
from gcc_ray.tuning.simulation.world import SCHEMES, Scheme, SimulationResult, World

# Seconds for a node to arrive, and for which Ray's autoscaler keeps an empty one, as our cluster file has it.
ARRIVAL, IDLE = 120, 60
# Seconds of even traffic before the measured part, in which the service learns its times.
LEAD = 60
# The nodes that are asked for within so many seconds are there from the start.
START = 3
WORLD = World(images=2, deadline=3)
SCALE_DOWN_S = Settings.model_fields["scale_down_s"].default

# A moment in seconds, whether a node comes or goes, and the node.
Market = Sequence[tuple[float, bool, str]]


@dataclass(frozen=True)
class Outcome:
    """`sizes` has the pool's wanted size in each second."""

    result: SimulationResult
    hours: float
    sizes: list[int]


class SpotSimulation(Simulation):
    """The pool's size is the autoscaler's, within `size`, or else a function of the second."""

    def __init__(
        self, scheme: Scheme, market: Market, size: Bounds | Callable[[int], int], reads: Reads, seed: int
    ) -> None:
        super().__init__(WORLD, scheme, seed, reads=reads)
        self._meter, self._counted = Meter(self.scheduler), Counter[str]()
        self._sizer = Autoscaler(size, 0) if isinstance(size, Bounds) else size
        self._offered: dict[str, float] = {}  # When each can next be asked for.
        self._held: dict[Worker, tuple[str, float]] = {}  # The node, and when it was asked for.
        self._waiting: list[Worker] = []
        self._sizes: list[int] = []
        self._paid = 0.0
        for moment, comes, node in market:
            self._at(moment, partial(self._offer if comes else self._preempt, node))
        self._at(0, self._each_second)

    def outcome(self, moments: Array) -> Outcome:
        lead = np.arange(START + 1, LEAD, 0.5)
        result = self.replay(np.concatenate([lead, LEAD + moments]), len(lead))
        paid = self._paid + sum(self._now - since for _, since in self._held.values())
        return Outcome(result, paid / 3600, self._sizes)

    def _each_second(self, moment: float) -> None:
        if isinstance(self._sizer, Autoscaler):
            totals = self._meter.totals
            usage = {name: total - self._counted[name] for name, total in totals.items()}
            self._counted = Counter(totals)
            size = self._sizer.decide(moment, usage, self.scheduler.pool.serving).size
        else:
            size = self._sizer(len(self._sizes))
        self._sizes.append(size)
        self.scheduler.handle(Resized(size), self._now)
        while self._waiting and (node := next((n for n, at in self._offered.items() if at <= moment), None)):
            self._rent(self._waiting.pop(0), node, moment)
        self._at(moment + 1, self._each_second)

    def _wait(self, wake_at: float) -> None:
        """An idle scheduler's ticks are left out, or they would take most of the time."""
        super()._wait(wake_at if self.scheduler.requests else inf)

    def _refuse(self, request: Request) -> None:
        self._meter.refused(len(request.inputs))
        super()._refuse(request)

    def _admit(self, request: Request) -> None:
        self._meter.arrived(request)
        super()._admit(request)

    def _decided(self, decisions: Decisions) -> None:
        for request in decisions.finished:
            self._meter.ended(request, self._now)
        for worker in decisions.stop:
            if worker in self._waiting:
                self._waiting.remove(worker)
            elif worker in self._held and worker.id not in self.scheduler.pool.workers:
                self._offered[self._give_up(worker, self._now + IDLE)] = self._now + IDLE

    def _start(self, worker: Worker, moment: float) -> None:
        if worker in self._held:
            super()._start(worker, moment)
        else:
            self._waiting.append(worker)

    def _rent(self, worker: Worker, node: str, moment: float) -> None:
        del self._offered[node]
        lease = self._held[worker] = node, moment
        self._at(moment + ARRIVAL if moment > START else moment, partial(self._arrive_at, worker, lease))

    def _arrive_at(self, worker: Worker, lease: tuple[str, float], moment: float) -> None:
        if self._held.get(worker) == lease:
            self._start(worker, moment)

    def _give_up(self, worker: Worker, paid_until: float) -> str:
        node, since = self._held.pop(worker)
        self._paid += paid_until - since
        return node

    def _offer(self, node: str, moment: float) -> None:
        self._offered[node] = moment

    def _preempt(self, node: str, moment: float) -> None:
        self._offered.pop(node, None)
        for worker in [worker for worker, (own, _) in self._held.items() if own == node]:
            self._give_up(worker, moment)
            self._runs[worker] = {}
            self.scheduler.handle(Failed(worker, "pre-empted", with_node=True), self._now)


def read_market(path: Path, skipped: float) -> Market:
    """From `skipped` seconds after the trace has first offered half of its most nodes."""
    with path.open(newline="") as file:
        rows = [(int(ms) / 1000, action == "add", node) for ms, action, node in csv.reader(file)]
    offered = np.cumsum([1 if comes else -1 for _, comes, _ in rows])
    start = skipped + rows[int(np.argmax(2 * offered >= offered.max()))][0]
    return [(max(moment - start, 0), comes, node) for moment, comes, node in rows]


def plenty(nodes: int) -> Market:
    return [(0, True, str(node)) for node in range(nodes)]


def fixed(size: int) -> Callable[[int], int]:
    return lambda _: size


def following(sizes: Sequence[int]) -> Callable[[int], int]:
    return lambda second: sizes[min(second, len(sizes) - 1)]


def smallest_pool(scheme: Scheme, moments: Array, reads: Reads, seed: int) -> int:
    """That keeps 99% of requests on time when no node is ever lost."""
    low, high = 0, 32
    while high - low > 1:
        size = (low + high) // 2
        result = SpotSimulation(scheme, plenty(size), fixed(size), reads, seed).outcome(moments).result
        low, high = (low, size) if result.on_time >= ON_TIME else (size, high)
    return high


def row(name: str, outcome: Outcome, peak_hours: float) -> list[str]:
    result = outcome.result
    shares = (f"{share:.1%}" for share in (result.on_time, result.exact, result.agreement))
    return [name, *shares, f"{outcome.hours:.1f}", f"{outcome.hours / peak_hours:.2f}"]


def surge(reads: Reads, seed: int, seconds: int) -> list[list[str]]:
    """A pool of 8 at a load of 0.6 meets more, and has nothing but those 8 until further nodes come."""
    rows, world = [], replace(WORLD, workers=8, load=0.6)
    for factor in 1.5, 2, 2.5:
        rate = factor * world.rate
        moments = poisson(ceil(seconds * rate), rate, np.random.default_rng(seed))
        ours, hedging = (
            SpotSimulation(SCHEMES[name], plenty(32), Bounds(8, 32, SCALE_DOWN_S), reads, seed)
            .outcome(moments)
            .result
            for name in ("mosaic", "hedging")
        )
        shares = ours.on_time, ours.exact, ours.agreement, hedging.on_time
        rows.append([f"{factor:g}", *(f"{share:.1%}" for share in shares)])
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("arrivals", type=Path, help="recorded arrivals, in seconds, one on each line")
    arguments.add_argument("markets", type=Path, nargs="+", help="CSV: milliseconds, add or remove, a node")
    arguments.add_argument("--hours", type=float, default=3, help="of each spot trace; the arrivals repeat")
    arguments.add_argument("--skip", type=float, default=0, help="hours at the start of each spot trace")
    arguments.add_argument("--workers", type=int, default=5, help="the least that the pool shrinks to")
    args = arguments.parse_args(argv)
    photos = Photos(args.photos, MODEL, args.out, args.seed)
    reads, gaps = (
        RealReads.of(photos, photos.reporting[: 2 if args.quick else None]),
        Recorded.read(args.arrivals).gaps,
    )
    moments = np.cumsum(np.tile(gaps, ceil(3600 * args.hours / gaps.sum())))
    moments = moments[moments < 3600 * args.hours][: 30 if args.quick else None]
    ours, hedging, rows = SCHEMES["mosaic"], SCHEMES["hedging"], []
    peak, least = (smallest_pool(s, moments[: len(gaps)], reads, args.seed) for s in (hedging, ours))
    for path in args.markets:

        def run(scheme: Scheme, size: Bounds | Callable[[int], int], path: Path = path) -> Outcome:
            market = read_market(path, 3600 * args.skip)
            return SpotSimulation(scheme, market, size, reads, args.seed).outcome(moments)

        elastic = run(ours, bounds := Bounds(min(args.workers, peak), peak, SCALE_DOWN_S))
        outcomes = {
            f"hedging, fixed at {peak} for the peak": (baseline := run(hedging, fixed(peak))),
            f"gcc-ray, from {args.workers} to {peak}": elastic,
            "hedging, on that same pool": run(hedging, following(elastic.sizes)),
            "gcc-ray, with `--scale-down-s 60`": run(ours, replace(bounds, scale_down_s=60)),
            f"gcc-ray, fixed at {least}": run(ours, fixed(least)),
        }
        rows += [[path.stem, *row(name, outcome, baseline.hours)] for name, outcome in outcomes.items()]
    header = ["trace", "pool", "on time", "exact", "agreement", "GPU hours", "of the peak pool's"]
    write_table(args.out / "spot.md", header, rows)
    header = ["load, times the usual", "on time", "exact", "agreement", "hedging: on time"]
    write_table(args.out / "surge.md", header, surge(reads, args.seed, 1 if args.quick else ARRIVAL))


if __name__ == "__main__":
    main()
