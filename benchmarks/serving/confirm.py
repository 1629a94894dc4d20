"""Runs the points of `on_time` over HTTP, on 16 emulated workers.

Every contestant runs at the default's simulated on-time load, less a step, and at its own if it has one.
"""

import asyncio
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.photos import Photos
from benchmarks.report import parser, write_table
from benchmarks.serving.contestants import NEVER, PEERS, contestant
from benchmarks.serving.load import Reply, bodies_of, open_loop
from benchmarks.serving.on_time import CONTESTANTS, MODEL, USUAL, Point, points
from benchmarks.serving.reads import COSTS, Reads
from benchmarks.serving.simulator import Scheme, Simulation
from gcc_ray.codes.base import Array
from gcc_ray.drill.arrivals import Recorded, even
from gcc_ray.scheduling import EXACT

# Seconds of a recording's silence that are replayed. The pool is idle after that long.
LONGEST_GAP = 1.5


@dataclass(frozen=True)
class Heat:
    point: Point
    scheme: Scheme
    load: float

    @property
    def recorded(self) -> bool:
        """Then everyone must replay the same part, or some would miss its bursts."""
        return isinstance(self.point.world.arrivals, Recorded)

    def moments(self, seconds: float, seed: int) -> Array:
        """Those that fit. Of a recording, they are the first, at the speed at which all of it has the load."""
        world = replace(self.point.world, load=self.load)
        count = self.point.requests if self.recorded else max(round(seconds * world.rate), 2)
        gaps = np.diff(world.arrivals(count, world.rate, np.random.default_rng(seed)), prepend=0)
        moments = np.cumsum(gaps.clip(max=LONGEST_GAP) if self.recorded else gaps)
        return np.asarray(moments[moments <= seconds])


@dataclass
class Track:
    files: list[bytes]
    reads: Reads
    seed: int

    def __post_init__(self) -> None:
        self.medians: dict[
            int, float
        ] = {}  # By the images in a request. The first contestant sets them for all.

    def run(
        self, name: str, heats: Sequence[Heat], seconds: float, of_a_recording: float
    ) -> list[list[object]]:
        scheme = heats[0].scheme
        kind = {"always small": "hedging"}.get(name, name)
        with TemporaryDirectory() as folder:
            reads = self.reads if scheme.read == EXACT else self.reads.always(scheme.read)
            reads.save(Path(folder), USUAL.service * COSTS[scheme.read], self.seed)
            with contestant(kind, "emulated", USUAL.workers, 1, Path(folder), scheme.hedge_budget) as server:
                lengths = (of_a_recording if heat.recorded else seconds for heat in heats)
                return [self._heat(name, server.url, *run) for run in zip(heats, lengths, strict=True)]

    def _heat(self, name: str, url: str, heat: Heat, seconds: float) -> list[object]:
        world, rng = heat.point.world, np.random.default_rng(self.seed)

        def send(moments: Array, deadline_ms: float) -> tuple[list[Reply], Array]:
            photos = np.array([rng.choice(len(self.files), world.images, replace=False) for _ in moments])
            bodies = [bodies_of([self.files[i] for i in request], name in PEERS) for request in photos]
            query = "" if name in PEERS else f"?deadline_ms={min(deadline_ms, NEVER):.1f}"
            return asyncio.run(open_loop(f"{url}/v1/classify{query}", bodies, moments)), self.reads.truths[
                photos
            ]

        idle, _ = send(even(15, 1 / USUAL.service / 1.3, rng), NEVER)
        deadline = world.deadline * self.medians.setdefault(
            world.images, float(np.median([r.seconds for r in idle]))
        )
        moments = heat.moments(seconds, self.seed)
        replies, truths = send(moments, 1000 * deadline * heat.scheme.deadline)
        on_time = np.mean([reply.status == 200 and reply.seconds <= deadline for reply in replies])
        answers = [
            (exact and heat.scheme.read == EXACT, given == true)
            for reply, truth in zip(replies, truths, strict=True)
            for exact, given, true in zip(reply.exact, reply.classes, truth, strict=False)
        ]
        predicted = ""
        if name not in PEERS:
            same = replace(world, load=heat.load, arrivals=lambda *_: moments)
            simulation = Simulation(same, heat.scheme, self.seed, deadline, self.reads)
            predicted = f"{simulation.run(len(moments)).on_time:.1%}"
        shares = (f"{share:.1%}" for share in (on_time, *np.mean(answers, axis=0)))
        row = [
            heat.point.name,
            name,
            f"{heat.load:g}",
            len(replies),
            f"{1000 * deadline:.0f}",
            *shares,
            predicted,
        ]
        print(*row, sep=", ", flush=True)
        return row


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--trace", type=Path, help="as for on_time")
    arguments.add_argument(
        "--seconds", type=float, default=120, help="of the default's runs; rivals get --rivals"
    )
    arguments.add_argument(
        "--rivals", type=float, default=30, help="seconds of a rival's run at the default's load"
    )
    arguments.add_argument("--against", nargs="*", default=[*list(CONTESTANTS)[1:], *PEERS])
    args = arguments.parse_args(argv)
    found = json.loads((args.out / "on_time.json").read_text())
    photos = Photos(args.photos, MODEL, args.out, args.seed)
    track = Track(
        [file.read_bytes() for file in photos.reporting], Reads.of(photos, photos.reporting), args.seed
    )
    rows = []
    for name in "mosaic", *args.against:
        # One server runs all the heats that need the same settings.
        servers: dict[tuple[float, str], list[Heat]] = {}
        for point in points(args.trace, args.quick):
            own, index = found.get(f"{point.name}: {name}", (0, 0))
            scheme = CONTESTANTS.get(name, CONTESTANTS["uncoded"])[index]
            loads = {round(load - point.step, 3) for load in (found[f"{point.name}: mosaic"][0], own)}
            heats = [Heat(point, scheme, load) for load in sorted(loads) if load > 0]
            servers.setdefault((scheme.hedge_budget, scheme.read), []).extend(heats)
        for heats in servers.values():
            rows += track.run(name, heats, args.seconds if name == "mosaic" else args.rivals, args.seconds)
    header = [
        "",
        "",
        "load",
        "requests",
        "deadline ms",
        "on time",
        "exact",
        "agreement",
        "on time, simulated",
    ]
    write_table(args.out / "confirmed.md", header, sorted(rows, key=lambda row: str(row[0])))


if __name__ == "__main__":
    main()
