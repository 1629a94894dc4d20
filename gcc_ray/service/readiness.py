"""What a new process waits for before Serve may take it for running."""

import asyncio
from collections.abc import Collection

from ray import serve
from ray.serve.schema import ApplicationStatus

from gcc_ray.cell.cell import Cell
from gcc_ray.control.changes.rollout import Say
from gcc_ray.control.membership.peers import TICK
from gcc_ray.display.logs import LogEvent
from gcc_ray.errors import GCCRayError
from gcc_ray.ray_runtime.head import ask_head
from gcc_ray.service.cells import Cells

# Seconds between counts of the workers while a deployment waits for them.
RECOUNT = 0.5


async def application_status(application: str) -> ApplicationStatus | None:
    found = (await ask_head(serve.status)).applications.get(application)
    return found.status if found else None


async def has_run(application: str) -> bool:
    return await application_status(application) in (ApplicationStatus.RUNNING, ApplicationStatus.UNHEALTHY)


async def until_started(cells: Cells, new_service: bool, say: Say) -> None:
    """Waits for a model to load. The others may fail, unless they replace one that older code serves.

    A new service in which every model fails raises. In one that has run, the workers go on trying.
    """
    failed: dict[Cell, GCCRayError] = {}
    while True:
        routed, started = cells.routed, set()
        for cell in routed:
            try:
                cell.coordinator.loader.check_twin()
                needed = cell.model.room.needed if new_service else 0
                if cell.started() and await _has_ready(cell, needed, say):
                    started.add(cell)
            except GCCRayError as error:
                failed[cell] = error
        failed = {cell: error for cell, error in failed.items() if cell in routed and cell not in started}
        for cell, problem in failed.items():
            if new_service and (len(failed) == len(routed) or cell.model.room.needed):
                raise problem
        if started and len(started) + len(failed) == len(routed):
            for cell, problem in failed.items():
                cell.log(LogEvent("error", "model_failed", f"the other models start without it: {problem}"))
            return
        await asyncio.sleep(TICK / 2)


async def until_whole(cells: Collection[Cell], application: str, say: Say) -> None:
    """Waits until every worker of the models that have started is ready, while their cells answer already.

    That keeps Serve from saying RUNNING, which KubeRay takes as leave to delete the old cluster.
    """
    for cell in cells:
        if cell.cause:
            continue
        while cell.needed and not (cell.process.leaving or await has_run(application)):
            if await _has_ready(cell, cell.coordinator.manager.size, say):
                break
            await asyncio.sleep(RECOUNT)


async def _has_ready(cell: Cell, needed: int, say: Say) -> bool:
    """Whether the whole service has so many of a cell's workers ready."""
    if not needed:
        return True
    workers = [worker for snapshot in await cell.snapshots() for worker in snapshot.workers]
    ready = len({worker.id for worker in workers if worker.state == "ready"})
    if ready < needed:
        say(f"the deployment waits for {needed} workers of {cell.model.name}, and has {ready}")
    return ready >= needed
