"""Changes a running service's models. A reload and a new deployment both come here.

One process leads: it writes the catalog, and every process follows that. New workers load beside the old, and
take over only when all are ready. If the leader dies before that, any other process takes the change back.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from time import monotonic
from uuid import uuid4

import ray
from ray.exceptions import RayError

from gcc_ray.cluster.actors import NAMESPACE, dismiss, dismiss_all, reserved_gpus, wait_for_reservations
from gcc_ray.cluster.executor import LOAD_TIMEOUT
from gcc_ray.config.settings import Settings
from gcc_ray.control.changes.catalog import Catalog, Store
from gcc_ray.control.changes.origin import Origin
from gcc_ray.control.changes.planning import ChangePlan, Survey
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.control.membership.rpc import Processes
from gcc_ray.errors import ConfigError, GCCRayError, ModelError, UnavailableError, one_line
from gcc_ray.ray_runtime.environments import tracing_variables
from gcc_ray.ray_runtime.head import actor_names, ask_head
from gcc_ray.ray_runtime.nodes import HEAD
from gcc_ray.wire import ModelChange
from gcc_ray.worker.lease import RELEASED

# The settings that a process takes when it starts.
NEED_A_RESTART = (
    "host",
    "port",
    "grpc_port",
    "address",
    "replicas",
    "token",
    "tokens",
    "allow_anonymous",
    "cors_origins",
    "log_format",
)
# Seconds between questions to the processes.
POLL = 0.25
# Seconds for Ray's books to show that a worker has gone.
BOOKKEEPING = 1.0
# Seconds for the head to read the settings.
READ_TIMEOUT = 120

Say = Callable[[str], None]


@dataclass(frozen=True)
class Progress:
    """How far one cell has come in loading its model.

    - `ready`: the numbers of its workers that are ready.
    - `room`: how many of the whole pool's workers the nodes can hold.
    - `version`: the model's version, once the cell can answer.
    - `problem`: why its workers cannot all serve, if they cannot.
    """

    ready: frozenset[int]
    room: int
    version: str | None
    problem: GCCRayError | None


@dataclass(frozen=True)
class ProcessReport:
    """What a process says of itself.

    - `url`: its address, while it takes connections.
    - `cells`: each cell's progress, by its generation.
    - `routes`: the serving generations that it routes requests to.
    - `answers`: the names of the models that would answer a request.
    """

    name: str
    deployment: str
    url: str | None
    leaving: bool
    cells: dict[str, Progress]
    routes: frozenset[str]
    answers: frozenset[str]


@dataclass(frozen=True)
class Deployment:
    """What a Serve deployment gives each of its processes. It must equal its copy, or Serve deploys it for ever.

    - `id`: follows from its arguments and its runtime.
    - `runtime`: a digest of its code and environment.
    - `models`: those that a new service starts with.
    - `as_read`: the first model's settings, before a port and a number of cells were chosen.
    - `listens`: whether the cells have a port of their own.
    - `tracing`: OpenTelemetry's variables, as they were where it was made.
    """

    id: str
    runtime: str
    origin: Origin
    models: tuple[ServedModel, ...]
    as_read: Settings
    listens: bool
    tracing: dict[str, str] = field(default_factory=tracing_variables)

    @property
    def settings(self) -> Settings:
        return self.models[0].settings

    def choosing(self, **chosen: object) -> "Deployment":
        """A copy of the deployment with these settings in all of its models."""
        models = (replace(m, settings=m.settings.model_copy(update=chosen)) for m in self.models)
        return replace(self, models=tuple(models))


class Changer:
    """Leads changes from the process that has this `name`."""

    def __init__(self, deployment: Deployment, store: Store, processes: Processes, name: str) -> None:
        self._deployment, self._store, self._processes, self._name = deployment, store, processes, name
        self._turn = asyncio.Lock()

    async def first_catalog(self) -> Catalog:
        """The service's catalog, which is made if it is new. Workers of other code may still hold the cluster."""
        if catalog := await ask_head(self._store.read):
            return catalog
        models, origin = self._deployment.models, self._deployment.origin
        if not origin.launched:
            survey = await Survey.of(self._store.application, inspect=False)
            if survey.workers and (plan := survey.plan(models, (), whole=False)).outgoing:
                models = plan.models
        return await ask_head(self._store.create, Catalog(self._deployment.id, models))

    async def reload(self, known: Catalog, say: Say, force: bool = False) -> list[ModelChange]:
        """Reads the settings and the files again, and serves them. If it raises, the old models serve on."""
        async with self._leading(known, say) as catalog:
            return await self._change(catalog, say, force)

    async def deploy(self, known: Catalog, say: Say) -> None:
        """Has the service serve this deployment's models, unless another of its processes has seen to that."""
        async with self._leading(known, say) as catalog:
            if catalog.deployment != self._deployment.id:
                await self._change(catalog, say, force=False)

    async def take_back(self) -> None:
        """Ends a change whose leader has died."""
        if self._turn.locked():
            return
        async with self._turn:
            if not await self._lock():
                return
            try:
                if (catalog := await ask_head(self._store.read)) and catalog.loading:
                    await self._abandon(catalog)
            finally:
                await ask_head(self._store.unlock)

    @asynccontextmanager
    async def _leading(self, known: Catalog, say: Say) -> AsyncIterator[Catalog]:
        if self._turn.locked():
            say("waiting for another change to end")
        async with self._turn:
            while not await self._lock():
                say("waiting for another change to end")
                await asyncio.sleep(POLL)
            try:
                catalog = await ask_head(self._store.create, known)
                yield await self._abandon(catalog) if catalog.loading else catalog
            finally:
                await ask_head(self._store.unlock)

    async def _lock(self) -> bool:
        return await ask_head(self._store.lock, self._name, await self._processes.names())

    async def _change(self, before: Catalog, say: Say, force: bool) -> list[ModelChange]:
        say("reading the settings, and comparing the models' files")
        wanted, survey = await asyncio.gather(self._read(), Survey.of(self._store.application, inspect=True))
        plan = survey.plan(wanted, before.serving, self._deployment.origin.launched, force)
        if (tokens := wanted[0].tokens) != before.serving[0].tokens:
            say(f"the tokens will be those of {', '.join(token.name for token in tokens)}")
        catalog = await self._publish(before, loading=plan.models)
        try:
            versions = await self._until_loaded(catalog, say)
        except BaseException:
            await self._abandon(catalog)
            raise
        serving = tuple(replace(model, room=replace(model.room, needed=0)) for model in plan.models)
        catalog = await self._publish(catalog, deployment=self._deployment.id, serving=serving, loading=())
        if retired := _without(before.serving, serving):
            say(f"the old workers of {', '.join(model.name for model in retired)} finish their requests")
        await self._until_followed(catalog, max(model.settings.timeout_s for model in before.serving))
        await self._stop_outgoing(plan, retired)
        return _summary(before.serving, serving, versions)

    async def _read(self) -> tuple[ServedModel, ...]:
        """Reads the settings on the head, where the service was started, and refuses those that need a restart."""
        task = ray.remote(num_cpus=0, resources={HEAD: 0.001}, max_calls=1, max_retries=0)(Origin.read_again)
        try:
            read = await asyncio.wait_for(task.remote(self._deployment.origin, uuid4().hex), READ_TIMEOUT)
        except (RayError, TimeoutError) as error:
            raise UnavailableError(f"Ray's head did not read the settings: {one_line(error)}") from None
        if isinstance(read, GCCRayError):
            raise read
        then, now = dict(self._deployment.as_read), dict(read[0].settings)
        if changed := [name for name in NEED_A_RESTART if then[name] != now[name]]:
            raise ConfigError(
                f"a change of {' and '.join(changed)} needs a restart; undo it, or restart the service"
            )
        running = self._deployment.settings
        return (
            replace(self._deployment, models=read)
            .choosing(port=running.port, replicas=running.replicas)
            .models
        )

    async def _publish(self, last: Catalog, **changes: object) -> Catalog:
        catalog = replace(last, number=last.number + 1, **changes)  # type: ignore[arg-type]
        await ask_head(self._store.write, catalog)
        return catalog

    async def _reports(self, catalog: Catalog) -> list[ProcessReport]:
        """Tells every process of the catalog, and gives the reports of those that follow it."""
        reports: list[ProcessReport] = await self._processes.ask(f"{self._store.runtime}catalog", catalog)
        return [report for report in reports if not report.leaving]

    async def _until_loaded(self, catalog: Catalog, say: Say) -> dict[str, str | None]:
        """Waits until the new workers are ready, and every cell can answer. Gives the models' versions."""
        until = monotonic() + LOAD_TIMEOUT
        while True:
            reports, waiting, versions = await self._reports(catalog), [], {}
            for model in catalog.loading:
                cells = [
                    report.cells[model.generation] for report in reports if model.generation in report.cells
                ]
                versions[model.name] = next((cell.version for cell in cells if cell.version), None)
                if not model.room.needed:
                    continue
                if problem := next((cell.problem for cell in cells if cell.problem), None):
                    where = f"models.{model.name}: " if model.job.demand.others else ""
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
            say("; ".join(waiting))
            await asyncio.sleep(POLL)

    async def _until_followed(self, catalog: Catalog, timeout_s: float) -> None:
        """Waits until every process routes to the serving models, and has closed its other cells.

        A request may take its timeout to arrive, and again to be answered.
        """
        generations = {model.generation for model in catalog.serving}
        until = monotonic() + 2 * timeout_s + RELEASED
        while monotonic() < until:
            if all(r.routes == r.cells.keys() == generations for r in await self._reports(catalog)):
                return
            await asyncio.sleep(POLL / 2)

    async def _abandon(self, failed: Catalog) -> Catalog:
        catalog = await self._publish(failed, loading=())
        await self._until_followed(catalog, 0)
        await self._dismiss(_without(failed.loading, failed.serving))
        return catalog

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
        left = {(worker.placement.node, gpu) for worker in plan.outgoing for gpu in worker.placement.gpus}
        if not (left & used and left - used):
            return
        held = await asyncio.gather(*(ask_head(reserved_gpus, w.name, w.placement) for w in plan.outgoing))
        in_the_way = [
            worker.name
            for worker, gpus in zip(plan.outgoing, held, strict=True)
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


def _summary(
    before: Sequence[ServedModel], after: Sequence[ServedModel], versions: dict[str, str | None]
) -> list[ModelChange]:
    old = {model.name: model for model in before}
    changes = []
    for model in after:
        earlier, version = old.pop(model.name, None), versions[model.name]
        if not earlier:
            changes.append(ModelChange(model=model.name, change="added", model_version=version))
        elif earlier.generation != model.generation:
            changes.append(ModelChange(model=model.name, change="replaced", model_version=version))
        else:
            same = earlier.settings.model_dump() == model.settings.model_dump()
            changes.append(
                ModelChange(
                    model=model.name, change="unchanged" if same else "updated", model_version=version
                )
            )
    return [*changes, *(ModelChange(model=name, change="removed") for name in old)]
