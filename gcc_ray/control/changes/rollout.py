"""Takes a service from one catalog to the next. Every process follows what the editor writes.

New workers load beside the old, and take over only when all are ready. If the leader dies before that, any other
process takes the change back.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from time import monotonic
from typing import Any

from ray.exceptions import RayError

from gcc_ray.cluster.actors import NAMESPACE, dismiss, dismiss_all, reserved_gpus, wait_for_reservations
from gcc_ray.cluster.executor import LOAD_TIMEOUT
from gcc_ray.control.changes.catalog import Catalog, Store
from gcc_ray.control.changes.commands import successors
from gcc_ray.control.changes.deployment import ProcessReport
from gcc_ray.control.changes.planning import ChangePlan
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.control.membership.rpc import Processes
from gcc_ray.errors import ModelError, UnavailableError, one_line
from gcc_ray.ray_runtime.head import actor_names, ask_head
from gcc_ray.worker.lease import RELEASED

# Seconds between questions to the processes.
POLL = 0.25
# Seconds for Ray's books to show that a worker has gone.
BOOKKEEPING = 1.0

Say = Callable[[str], None]
# By generation.
Versions = dict[str, str | None]


class Rollout:
    """One change, by the process that has the `editor`. `catalog` is the last that was written."""

    def __init__(self, catalog: Catalog, editor: Any, store: Store, processes: Processes, say: Say) -> None:
        self.catalog, self.editor, self.say = catalog, editor, say
        self._store, self._processes = store, processes

    async def serve(self, plan: ChangePlan, deployment: str, default: str) -> Versions:
        """Has the planned models take over. If it raises, the old ones serve on."""
        before = self.catalog
        versions = await self._load(plan.models)
        serving = tuple(model.loaded() for model in plan.models)
        retired = _without(before.serving, serving)
        outdated = [model for model in before.candidates if model.rival in {each.name for each in retired}]
        await self._publish(
            deployment=deployment,
            serving=serving,
            loading=(),
            default=default,
            candidates=tuple(_without(before.candidates, outdated)),
            earlier=await self._earlier(retired, serving, versions),
        )
        if retired:
            self.say(f"the old workers of {', '.join(model.name for model in retired)} finish their requests")
        await self._until_followed(max(model.settings.timeout_s for model in before.serving))
        await self._stop_outgoing(plan, [*retired, *outdated])
        return versions

    async def shadow(self, candidates: Sequence[ServedModel]) -> Versions:
        """Loads some candidates beside the served models."""
        versions = await self._load(candidates)
        await self._publish(
            candidates=(*self.catalog.candidates, *(each.loaded() for each in candidates)), loading=()
        )
        await self._until_followed(0)
        return versions

    async def discard(self, candidates: Sequence[ServedModel]) -> None:
        await self._publish(candidates=tuple(_without(self.catalog.candidates, candidates)))
        await self._until_followed(0)
        await self._dismiss(candidates)

    async def abandon(self) -> None:
        """Takes back the models that are loading."""
        failed = _without(self.catalog.loading, self.catalog.serving)
        await self._publish(loading=())
        await self._until_followed(0)
        await self._dismiss(failed)

    async def prune(self) -> None:
        """Has every node remove the snapshots that it no longer needs."""
        await self._processes.ask(f"{self._store.runtime}prune", self.catalog)

    async def _publish(self, **changes: Any) -> None:
        catalog = replace(self.catalog, number=self.catalog.number + 1, **changes)
        try:
            await self.editor.write.remote(catalog)
        except RayError as error:
            raise UnavailableError(f"the change has lost its editor: {one_line(error)}") from None
        self.catalog = catalog

    async def _reports(self) -> list[ProcessReport]:
        """Tells every process of the catalog, and gives the reports of those that follow it."""
        reports: list[ProcessReport] = await self._processes.ask(
            f"{self._store.runtime}catalog", self.catalog
        )
        return [report for report in reports if not report.leaving]

    async def _load(self, models: Sequence[ServedModel]) -> Versions:
        for model in models:
            if model.identity and model.room.needed:  # Its workers must load that version, and no other.
                await ask_head(self._store.pin, model.generation, model.identity)
        await self._publish(loading=tuple(models))
        try:
            return await self._until_loaded()
        except BaseException:
            await self.abandon()
            raise

    async def _until_loaded(self) -> Versions:
        """Waits until the new workers are ready, and every cell can answer."""
        until = monotonic() + LOAD_TIMEOUT
        while True:
            reports, waiting, versions = await self._reports(), [], {}
            for model in self.catalog.loading:
                cells = [
                    report.cells[model.generation] for report in reports if model.generation in report.cells
                ]
                versions[model.generation] = next((cell.version for cell in cells if cell.version), None)
                if not model.room.needed:
                    continue
                if problem := next((cell.problem for cell in cells if cell.problem), None):
                    where = f"models.{model.name}: " if model.among_others else ""
                    raise type(problem)(f"{where}{problem}")
                needed = max(min([model.room.needed, *(cell.room for cell in cells)]), 1)
                ready = len({number for cell in cells for number in cell.ready})
                if ready < needed or not all(cell.version for cell in cells):
                    waiting.append(
                        f"loading {model.name}: {min(ready, needed)} of {needed} workers are ready"
                    )
            if not waiting:
                return versions
            if monotonic() > until:
                raise ModelError(f"after {LOAD_TIMEOUT} s, it was still {waiting[0]}")
            self.say("; ".join(waiting))
            await asyncio.sleep(POLL)

    async def _earlier(
        self, retired: Sequence[ServedModel], serving: Sequence[ServedModel], versions: Versions
    ) -> tuple[ServedModel, ...]:
        """The version before each served one. Loading the same version again, or mending a model, makes no new one."""
        earlier = {model.rival: model for model in self.catalog.earlier}
        new = successors(self.catalog.serving, serving)
        for model in (model for model in retired if model.name in new):
            identity = await ask_head(self._store.pin, model.generation, None)
            if identity and model.version(identity) != versions[new[model.name].generation]:
                earlier[model.name] = replace(model, identity=identity)
        return tuple(replace(model, rival=new[name].name) for name, model in earlier.items() if name in new)

    async def _until_followed(self, timeout_s: float) -> None:
        """Waits until every process routes to the serving models, and has closed the cells that have no more use.

        A request may take its timeout to arrive, and again to be answered.
        """
        routes = {model.generation for model in self.catalog.serving}
        cells = routes | {model.generation for model in self.catalog.candidates}
        until = monotonic() + 2 * timeout_s + RELEASED
        while monotonic() < until:
            if all(each.routes == routes and each.cells.keys() == cells for each in await self._reports()):
                return
            await asyncio.sleep(POLL / 2)

    async def _stop_outgoing(self, plan: ChangePlan, retired: Sequence[ServedModel]) -> None:
        """Stops the old workers, and waits for the surplus of a pool that has shrunk, so that their room is free."""
        await self._pass_on_gpus(plan)
        await self._dismiss(retired)
        until = monotonic() + 2 * RELEASED
        for model in plan.models:
            most = model.job.demand.most or model.job.demand.workers
            if most == "auto":
                continue
            prefix = model.prefix(self._store.application)
            while len(await ask_head(actor_names, NAMESPACE, prefix)) > most and monotonic() < until:
                await asyncio.sleep(POLL)

    async def _pass_on_gpus(self, plan: ChangePlan) -> None:
        """Has the colocated workers reserve the GPUs that they use, before any other GPU becomes free.

        A reservation cannot name its device. If it took another, Ray would give the one in use to a second worker.
        """
        colocated = {
            f"{model.prefix(self._store.application)}{number}": placement
            for model in plan.models
            for number, placement in model.room.placements.items()
            if placement.gpus
        }
        used = {(placement.node, gpu) for placement in colocated.values() for gpu in placement.gpus}
        outgoing = [worker for worker in plan.outgoing if worker.placement.resources]
        left = {(worker.placement.node, gpu) for worker in outgoing for gpu in worker.placement.gpus}
        if not (left & used and left - used):
            return
        held = await asyncio.gather(*(ask_head(reserved_gpus, w.name, w.placement) for w in outgoing))
        in_the_way = [
            worker.name
            for worker, gpus in zip(outgoing, held, strict=True)
            if any((worker.placement.node, gpu) in used for gpu in gpus)
        ]
        await ask_head(dismiss, in_the_way)
        await ask_head(wait_for_reservations, list(colocated))

    async def _dismiss(self, models: Sequence[ServedModel]) -> None:
        for model in models:
            await ask_head(dismiss_all, model.prefix(self._store.application))
            await ask_head(self._store.forget, model.generation)
        if models:
            await asyncio.sleep(BOOKKEEPING)


def _without(models: Sequence[ServedModel], others: Sequence[ServedModel]) -> list[ServedModel]:
    """The `models` whose workers none of the `others` has."""
    return [model for model in models if all(model.generation != other.generation for other in others)]
