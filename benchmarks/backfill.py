"""Back-fills with an emulated model: the command's memory, and Ray Data with one worker frozen."""

import os
import signal
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Timer
from time import perf_counter, sleep
from typing import Any

import numpy as np
import psutil
from PIL import Image

from benchmarks.report import parser, write_table
from benchmarks.servers import ROOT, wait_for
from gcc_ray import BatchMapper, Client, Preprocessing
from gcc_ray.codes.base import Array
from gcc_ray.config.settings import Settings
from gcc_ray.models.card import ModelCard
from gcc_ray.models.runner.base import Runner
from gcc_ray.models.runner.interruption import Check
from gcc_ray.outputs import Vectors
from gcc_ray.ray_runtime.startup import ray_runtime
from gcc_ray.service.launch import running_service

WORKERS, BATCH, DIMENSIONS = 4, 32, 768
# Seconds for an image in the comparison, and for which a worker is frozen, once the job has run for a while.
SERVICE, FROZEN, FREEZE_AFTER = 0.05, 60, 3


@dataclass(frozen=True)
class Emulated(Runner):
    """A model that sleeps so many `seconds` for an image, and gives its first pixels as its vector."""

    seconds: float
    device, sample = "cpu", np.zeros((3, 32, 32), np.uint8)
    card = ModelCard((Vectors(DIMENSIONS),), Preprocessing((32, 32), 32))

    def load(self, gpu: bool, threads: int) -> "Emulated":
        return self

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        sleep(self.seconds * len(shards))
        return [shard.ravel()[:DIMENSIONS].astype(np.float32) for shard in shards]


class OwnActor:
    """The same model in Ray Data's own pool. Each notes its pid in a folder when it gets its first batch."""

    def __init__(self, pids: Path) -> None:
        self._pids = pids

    def __call__(self, batch: dict[str, Any]) -> dict[str, Any]:
        (self._pids / str(os.getpid())).touch()
        pixels = [Emulated.card.preprocessing.pixels(Image.open(BytesIO(file))) for file in batch["bytes"]]
        return {"path": batch["path"], "embedding": np.array(Emulated(SERVICE)(pixels))}


def write_files(folder: Path, count: int) -> Path:
    Image.effect_noise((32, 32), 50).convert("RGB").save(file := BytesIO(), "JPEG")
    for at in range(count):
        (inner := folder / f"{at // 1000:03}").mkdir(parents=True, exist_ok=True)
        (inner / f"{at:06}.jpg").write_bytes(file.getvalue() + b"%d" % at)  # Equal files would be read once.
    return folder


def peak_memory(url: str, photos: Path, out: Path, *flags: str) -> str:
    """The most that `gcc-ray embed` held, in MiB."""
    arguments: list[str | Path] = [
        sys.executable,
        "-m",
        "gcc_ray",
        "embed",
        photos,
        "--out",
        out,
        "--url",
        url,
        *flags,
    ]
    command, peak = psutil.Popen(arguments, cwd=ROOT), 0
    while command.poll() is None:
        peak = max(peak, command.memory_info().rss)
        sleep(0.05)
    assert command.returncode == 0
    return f"{peak / 2**20:.0f}"


def memory(scratch: Path, counts: Sequence[int]) -> list[list[object]]:
    rows: list[list[object]] = []
    with running_service(Settings.of(port=0, workers=1), Emulated(0)) as service:
        for count in counts:
            photos, out = write_files(scratch / str(count), count), scratch / f"{count}.parquet"
            runs = (peak_memory(service.url, photos, out, *flags) for flags in ((), ("--resume",)))
            rows.append([count, *runs])
    return rows


def job(photos: Path, apply: Callable[[Any], Any], begun: Callable[[], int | None], frozen: float) -> float:
    """The seconds from a job's first batch until it is written. `begun` gives a worker's pid from then on."""
    import ray.data

    starts, timers = [], []

    def watch() -> None:
        pid = wait_for(begun)
        starts.append(perf_counter())
        for after, number in (
            ((FREEZE_AFTER, signal.SIGSTOP), (FREEZE_AFTER + frozen, signal.SIGCONT)) if frozen else ()
        ):
            timers.append(Timer(after, os.kill, [pid, number]))
            timers[-1].start()

    Timer(0, watch).start()
    with TemporaryDirectory() as out:
        blocks = sum(1 for _ in photos.glob("*/*")) // BATCH
        files = ray.data.read_binary_files(str(photos), include_paths=True, override_num_blocks=blocks)
        # Read first, since on two cores the reading tasks would leave CPUs for only one other task.
        apply(files.materialize()).write_parquet(out)
    for timer in timers:
        timer.cancel()
    return perf_counter() - starts[0]


def own_pool(photos: Path, frozen: float) -> float:
    import ray.data

    with TemporaryDirectory() as pids:
        options = {
            "fn_constructor_args": [Path(pids)],
            "compute": ray.data.ActorPoolStrategy(size=WORKERS),
            "num_cpus": 0.1,
        }
        return job(
            photos,
            lambda files: files.map_batches(OwnActor, batch_size=BATCH, **options),
            lambda: next((int(file.name) for file in Path(pids).iterdir()), None),
            frozen,
        )


def through_service(photos: Path, frozen: float) -> float:
    settings = Settings.of(port=0, workers=WORKERS, cpus_per_worker=0.1)
    with running_service(settings, Emulated(SERVICE)) as service, Client(service.url) as client:
        mapper = BatchMapper(service.url, task="embed")
        return job(
            photos,
            lambda files: files.map_batches(mapper, batch_size=BATCH, num_cpus=0.25),
            lambda: (status := client.status()).counters.evaluations and status.workers[0].pid,
            frozen,
        )


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["memory", "frozen"])
    arguments.add_argument("--rounds", type=int, default=2)
    args = arguments.parse_args(argv)
    with TemporaryDirectory() as scratch, ray_runtime():
        if args.only != "frozen":
            rows = memory(Path(scratch), (100, 200) if args.quick else (10_000, 100_000))
            write_table(args.out / "backfill_memory.md", ["files", "MiB at most", "MiB when resumed"], rows)
        if args.only != "memory":
            photos = write_files(Path(scratch, "few"), 4 * BATCH if args.quick else 48 * BATCH)
            rows = [
                [
                    name,
                    *(
                        ", ".join(f"{run(photos, frozen):.1f}" for _ in range(args.rounds))
                        for frozen in (0, FROZEN)
                    ),
                ]
                for name, run in {"Ray Data's pool": own_pool, "BatchMapper": through_service}.items()
            ]
            write_table(
                args.out / "backfill_frozen.md", ["", "seconds, healthy", f"one frozen for {FROZEN} s"], rows
            )


if __name__ == "__main__":
    # The service pickles its model's source, which other processes can find only under the module's real name.
    import_module(__spec__.name).main()
