"""A coordinator in an actor of its own, whose workers die with it."""

import asyncio
import gc
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic
from uuid import uuid4

from ray.exceptions import RayError

from gcc_ray.cluster.actors import Owner
from gcc_ray.cluster.assignment import choose_workers
from gcc_ray.cluster.coordinator import Coordinator
from gcc_ray.cluster.options import RequestOptions
from gcc_ray.codes.base import Array
from gcc_ray.ray_runtime.environments import PIXEL_ENVIRONMENT
from gcc_ray.scheduling import Outcome
from gcc_ray.worker.job import Job

OPTIONS = {"enable_task_events": False, "runtime_env": {"env_vars": PIXEL_ENVIRONMENT}}


class Standalone:
    async def __init__(self, job: Job) -> None:  # type: ignore[misc]
        owner = Owner(f"map-{uuid4().hex}", "1", "alone", shared=False)
        self._coordinator = Coordinator(job, owner, lambda event: event.write(job.log_format))
        self._follower = asyncio.create_task(self._follow_the_cluster())
        gc.freeze()  # A full collection over the libraries' objects would take as long as a call.

    async def started(self) -> bool:
        return self._coordinator.started() and self._coordinator.serving > 0

    async def answered(self) -> int:
        return self._coordinator.answered

    async def run(self, inputs: Sequence[Array], deadline: float | None, timeout: float) -> list[Outcome]:
        return await self._coordinator.run(inputs, RequestOptions(monotonic(), deadline, timeout))

    async def _follow_the_cluster(self) -> None:
        manager = self._coordinator.manager
        try:
            while True:
                with suppress(RayError):  # The head is away.
                    await manager.survey()
                workers = choose_workers(manager.assigned, manager.size, manager.census())
                self._coordinator.hold(dict.fromkeys(workers, manager.owner.name))
                await asyncio.sleep(1)
        except Exception as error:
            self._coordinator.fail(error)
