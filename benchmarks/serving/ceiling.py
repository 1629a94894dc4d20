"""One coordinator with 16 workers whose model does nothing: its ceiling, and its cost at ten times the load."""

import os
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from time import perf_counter, sleep, time
from typing import Any

import numpy as np
import psutil

from benchmarks.report import parser, spread, write_table
from gcc_ray import Thumbnails
from gcc_ray.cluster.resources import PIXEL_ENVIRONMENT, Demand
from gcc_ray.cluster.runtime import ray_runtime
from gcc_ray.codes.base import Array
from gcc_ray.interruption import Check


@dataclass(frozen=True)
class Nothing:
    device: str = "cpu"
    card: None = None

    @property
    def sample(self) -> Array:
        return np.zeros((3, 224, 224), np.uint8)

    def load(self, gpu: bool, threads: int) -> "Nothing":
        return self

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        return [np.zeros((*shard.shape[:-3], 1000), np.float32) for shard in shards]


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    rng, rows = np.random.default_rng(args.seed), []
    os.environ.update(PIXEL_ENVIRONMENT)  # This process stands for a replica, and sends as one does.
    with ray_runtime():
        import ray

        from gcc_ray.cluster.coordinator import OPTIONS, Coordinator
        from gcc_ray.cluster.job import Job
        from gcc_ray.scheduling import Policy

        actor: Any = ray.remote(Coordinator)
        job = Job(Nothing(), Thumbnails(8, 12), Demand(16), Policy())
        coordinator = actor.options(num_cpus=0, **OPTIONS).remote(job)
        while not ray.get(coordinator.started.remote()):
            sleep(0.1)
        process = psutil.Process(ray.get(coordinator.snapshot.remote()).status.pid)

        def burst(images: list[Array], in_flight: int) -> tuple[float, float, float]:
            """Images a second, the coordinator's CPU milliseconds for each, and its evaluations."""
            before = ray.get(coordinator.snapshot.remote()).status.counters
            start, cpu, out = perf_counter(), sum(process.cpu_times()[:2]), deque[Any]()
            while perf_counter() < start + (0.2 if args.quick else 2):
                out.append(coordinator.run.remote(images, None, time(), None, inf, False))
                if len(out) == in_flight:
                    ray.get(out.popleft())
            ray.get(list(out))
            seconds, cpu = perf_counter() - start, sum(process.cpu_times()[:2]) - cpu
            after = ray.get(coordinator.snapshot.remote()).status.counters
            done = after.exact + after.recovered - before.exact - before.recovered
            return done / seconds, 1000 * cpu / done, (after.evaluations - before.evaluations) / done

        for size, in_flight in (8, 1), (8, 10), (80, 1), (8, 100), (80, 10):
            images = list(rng.integers(0, 256, (size, 3, 224, 224), np.uint8))
            rate, cpu, evaluations = np.transpose([burst(images, in_flight) for _ in range(4)][1:])
            memory = (process.memory_info().rss - process.memory_info().shared) / 2**20
            rows.append(
                [
                    size,
                    in_flight,
                    spread(rate, ".0f"),
                    spread(cpu, ".2f"),
                    f"{evaluations.mean():.2f}",
                    f"{memory:.0f}",
                ]
            )
    header = [
        "images a request",
        "requests in flight",
        "images/s",
        "CPU ms an image",
        "evaluations per image",
        "private MiB",
    ]
    write_table(args.out / "ceiling.md", header, rows)


if __name__ == "__main__":
    main()
