"""Latency under stragglers, for every contestant, open-loop over HTTP.

emulated: 16 workers whose model sleeps 100 ms an image, and ten times as long on 2% of its calls.
real:     4 workers with ResNet-18, one of which is stopped for 4 requests in every 16. Poisson arrivals.
"""

import asyncio
import json
import random
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.photos import Photos
from benchmarks.reads import RealReads
from benchmarks.report import parser, write_table
from benchmarks.servers import Process
from benchmarks.serving.contestants import NEVER, OURS, PEERS, contestant
from benchmarks.serving.load import TIMEOUT, Reply, bodies_of, open_loop
from gcc_ray import GCC, Client
from gcc_ray.codes.base import Array
from gcc_ray.display import figures
from gcc_ray.tuning.arrivals import Arrivals, even, poisson
from gcc_ray.tuning.drill.freezing import frozen


@dataclass(frozen=True)
class Setting:
    """`images` in each request, `rate` requests a second, and `deadline` times the healthy median."""

    name: str
    workers: int
    images: int
    rate: float
    deadline: float
    arrivals: Arrivals


SETTINGS = {
    "emulated": Setting("emulated", 16, 8, 4, 1.1, even),
    "real": Setting("real", 4, 2, 5, 2, poisson),
}
SERVICE = 0.1


@dataclass
class Record:
    """A request that failed counts as one that took until the timeout, and disagreed."""

    milliseconds: list[float] = field(default_factory=list)
    agreed: int = 0
    recovered: int = 0
    evaluations: int = 0


def spline_shards(photos: Photos, inputs: Array) -> list[tuple[Array, Array]]:
    """With the real model's outputs."""
    shards = [shard for batch in inputs for shard in GCC(8, 12).encode(batch)]
    return list(zip(shards, photos.model(shards), strict=True))


def evaluations(server: Process) -> int:
    with Client(server.url) as client:
        return client.status().counters.evaluations


async def stop_workers(folder: Path, rate: float, rng: random.Random) -> None:
    pids = [int(file.read_text()) for file in sorted(folder.glob("*.pid"))]
    while True:
        await asyncio.sleep(rng.uniform(8, 16) / rate)
        with frozen(rng.choice(pids), 4 / rate):
            await asyncio.sleep(4 / rate)


@dataclass
class Race:
    setting: Setting
    files: list[list[bytes]]
    reads: RealReads
    more: list[tuple[Array, Array]]
    rng: random.Random
    records: dict[str, Record] = field(default_factory=dict)

    def heat(self, name: str, count: int) -> None:
        """One contestant at a time: on two cores, a second server's work would lengthen this one's tail."""
        with TemporaryDirectory() as folder:
            self.reads.save(Path(folder), SERVICE, self.rng.getrandbits(32), self.more)
            with contestant(name, self.setting.name, self.setting.workers, 1, Path(folder)) as server:
                asyncio.run(self._run(name, server, Path(folder), count))

    async def _run(self, name: str, server: Process, folder: Path, count: int) -> None:
        split, rate = name in PEERS, self.setting.rate
        requests = [bodies_of(files, split) for files in self.files]
        record = self.records.setdefault(name, Record())
        rng = np.random.default_rng(len(record.milliseconds))  # Every contestant meets the same arrivals.

        async def load(moments: Array, deadline_ms: float) -> list[Reply]:
            url = (
                f"{server.url}/v1/classify"
                if split
                else f"{server.url}/v1/classify?deadline_ms={deadline_ms:.1f}"
            )
            return await open_loop(url, cycle(requests), moments)

        warm_up = [reply.seconds for reply in (await load(even(40, rate, rng), NEVER))[10:]]
        healthy = np.median([seconds for seconds in warm_up if seconds < 1.5 * min(warm_up)])
        coded = not split and "deadline_ms" not in OURS[name]
        before = 0 if split else evaluations(server)
        real = self.setting.name == "real"
        stopper = asyncio.create_task(stop_workers(folder, rate, self.rng)) if real else None
        replies = await load(
            self.setting.arrivals(count, rate, rng),
            1000 * self.setting.deadline * healthy if coded else NEVER,
        )
        if stopper:
            stopper.cancel()

        record.evaluations += count * self.setting.images if split else evaluations(server) - before
        for reply, truth in zip(
            replies, islice(cycle(self.reads.truths.reshape(len(requests), -1)), count), strict=True
        ):
            record.milliseconds.append(1000 * (reply.seconds if reply.status == 200 else TIMEOUT))
            record.agreed += sum(ours == true for ours, true in zip(reply.classes, truth, strict=False))
            record.recovered += reply.exact.count(False)
        print(name, np.percentile(record.milliseconds[-count:], [50, 99]).round(), flush=True)


def ratio(above: Record, below: Record, percentile: float, rng: np.random.Generator) -> str:
    """With a 95% interval from resampling runs of 20 requests, since slow requests come together."""

    def resampled(record: Record) -> Array:
        runs = np.resize(record.milliseconds, (max(len(record.milliseconds) // 20, 1), 20))
        return np.asarray(
            np.percentile(runs[rng.integers(len(runs), size=(1000, len(runs)))], percentile, axis=(1, 2))
        )

    value = np.percentile(above.milliseconds, percentile) / np.percentile(below.milliseconds, percentile)
    low, high = np.percentile(resampled(above) / resampled(below), [2.5, 97.5])
    return f"{value:.2f} ({low:.2f} to {high:.2f})"


def report(setting: Setting, records: dict[str, Record], out: Path) -> None:
    figure, axes = figures.panels(1, 1)
    figure.set_size_inches(9, 4.6)
    rows, rng, ours = [], np.random.default_rng(0), records["mosaic"]
    tail = 99 if len(ours.milliseconds) >= 1000 else 98  # A p99 of fewer would rest on a handful.
    for name, record in records.items():
        images = len(record.milliseconds) * setting.images
        rows.append([
            name,
            *(f"{ms:.0f}" for ms in np.percentile(record.milliseconds, [50, tail])),
            *(ratio(record, ours, q, rng) if record is not ours else "1" for q in (50, tail)),
            f"{record.recovered / images:.1%}",
            f"{record.agreed / images:.1%}",
            f"{record.evaluations / images:.2f}",
        ])  # fmt: skip
        axes[0, 0].ecdf(
            record.milliseconds, complementary=True, color=figures.COLOURS[name], label=name, lw=2
        )
    axes[0, 0].axhline(1 - tail / 100, color="k", linestyle=":", lw=1, label=f"p{tail}")
    axes[0, 0].set(
        xscale="log", yscale="log", xlabel="latency (ms)", ylabel="share of requests that took longer"
    )
    axes[0, 0].set_title(f"{setting.workers} {setting.name} workers, {setting.images} images a request")
    axes[0, 0].xaxis.set_major_formatter("{x:.0f}")
    low, high = axes[0, 0].get_xlim()
    axes[0, 0].set_xticks([tick for tick in (20, 50, 100, 200, 500, 1000, 2000, 5000) if low <= tick <= high])
    axes[0, 0].set_xticks([], minor=True)
    latencies = "p50 ms", f"p{tail} ms", "p50 / mosaic's", f"p{tail} / mosaic's"
    header = ["", *latencies, "recovered", "agreement", "evaluations per image"]
    write_table(out / f"tail_{setting.name}.md", header, rows)
    figures.save(figure, out / f"tail_{setting.name}.png")


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    arguments.add_argument("--passes", type=int, choices=[1, 2], default=2, help="turns for each contestant")
    arguments.add_argument("--requests", type=int, default=1000, help="for each contestant, in all its turns")
    arguments.add_argument("--rate", type=float, help="requests a second, if the cores cannot bear the usual")
    rivals = [name for name in (*OURS, *PEERS) if name != "mosaic"]
    arguments.add_argument("--against", nargs="+", choices=rivals, default=rivals)
    args = arguments.parse_args(argv)
    names = ["mosaic", *args.against]
    photos = Photos(args.photos, "resnet18.a1_in1k", args.out, args.seed)
    for setting in map(SETTINGS.__getitem__, args.settings):
        setting = replace(setting, rate=args.rate or setting.rate)
        trial = photos.trial(photos.reporting, setting.images, 40)
        contents = (file.read_bytes() for file in photos.reporting)
        files = [list(islice(contents, setting.images)) for _ in trial.inputs]
        reads = RealReads.of(photos, photos.reporting[: len(files) * setting.images])
        more = spline_shards(photos, trial.inputs) if setting.name == "emulated" else []
        race = Race(setting, files, reads, more, random.Random(args.seed))
        # There and back, so that a drift in the machine's speed favours nobody.
        for name in names + names[::-1] * (args.passes - 1):
            race.heat(name, 20 if args.quick else args.requests // args.passes)
            latencies = {name: vars(record) for name, record in race.records.items()}
            (args.out / f"tail_{setting.name}.json").write_text(json.dumps(latencies, default=int))
        report(setting, race.records, args.out)


if __name__ == "__main__":
    main()
