"""Decides which models keep their workers in a change, and where the new workers go."""

import asyncio
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import ray
from ray.exceptions import RayError

from gcc_ray.cluster.actors import NAMESPACE
from gcc_ray.cluster.room import Planner, Room
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.errors import ConfigError
from gcc_ray.ray_runtime.head import actor_names, ask_head
from gcc_ray.ray_runtime.nodes import Node, list_nodes
from gcc_ray.ray_runtime.placement import Placement
from gcc_ray.worker.actor import Inspection

# Seconds for a worker to say where it is, and how much memory it has.
PLACEMENT_TIMEOUT = 10


@dataclass(frozen=True)
class RunningWorker:
    """A worker of the application that has a node. It has an `inspection` if it has loaded its model."""

    name: str
    placement: Placement
    inspection: Inspection | None

    @property
    def number(self) -> int:
        return int(self.name.rpartition("/")[2])


@dataclass(frozen=True)
class ChangePlan:
    """The `models` that are to be served, and the `outgoing` workers, which none of them keeps."""

    models: tuple[ServedModel, ...]
    outgoing: Sequence[RunningWorker]


@dataclass(frozen=True)
class Survey:
    """An application's workers, and the nodes that are staying."""

    application: str
    workers: Sequence[RunningWorker]
    nodes: dict[str, Node]

    @classmethod
    async def of(cls, application: str, inspect: bool) -> "Survey":
        names = await ask_head(actor_names, NAMESPACE, f"{application}/")
        workers = await asyncio.gather(*(_running(name, inspect) for name in names))
        nodes = {name: node for name, node in (await ask_head(list_nodes)).items() if node.gone_at is None}
        return cls(application, list(filter(None, workers)), nodes)

    def size(self, model: ServedModel) -> int:
        """The number of workers that a served model has been given."""
        workers = model.job.demand.workers
        return max(len(self._workers_of(model)), 1) if workers == "auto" else workers

    def kept(
        self, wanted: Sequence[ServedModel], serving: Sequence[ServedModel], trusting: bool
    ) -> list[ServedModel]:
        """The wanted models, each with the served one's workers if its recipe and its files are as they were.

        Unless it is `trusting`, a model that may read files which are in no snapshot is loaded again. So is one
        that no worker has loaded, so that the change says why it cannot.
        """
        before, models = {model.name: model for model in serving if self._has_loaded(model)}, []
        for new in wanted:
            old = before.get(new.name)
            same = old and (old.recipe, old.job.snapshot) == (new.recipe, new.job.snapshot)
            if old and same and (trusting or new.is_all_known):
                job = replace(old.job, demand=new.job.demand, policy=new.job.policy)
                new = replace(new, job=job, generation=old.generation, room=replace(old.room, needed=0))
            models.append(new)
        return models

    def plan(
        self,
        models: Sequence[ServedModel],
        serving: Sequence[ServedModel],
        candidates: Sequence[ServedModel],
        whole: bool,
    ) -> ChangePlan:
        """Plans the change from the `serving` models to these. Raises, with what is lacking, if one has no room.

        Unless it must be `whole`, as many workers as it has now will do, and the rest wait for nodes. A candidate
        stays for as long as the model that it is compared with.
        """
        before, generations = {model.name: model for model in serving}, {model.generation for model in models}
        staying = [*models, *(each for each in candidates if before[each.rival].generation in generations)]
        prefixes = tuple(model.prefix(self.application) for model in staying)
        outgoing = [worker for worker in self.workers if not worker.name.startswith(prefixes)]
        planner = self._planner(outgoing)
        # Those that can do without a reservation choose last.
        order = sorted(
            models, key=lambda model: model.share_cpus and not model.job.demand.settled(self._totals).gpus
        )
        planned = {model.name: self._placed(model, before.get(model.name), planner, whole) for model in order}
        alike = [
            name for name, (model, _) in planned.items() if name in before and _is_like(model, before[name])
        ]
        self._check_memory([(before[name], planned[name][1]) for name in alike])
        return ChangePlan(tuple(planned[model.name][0] for model in models), outgoing)

    def plan_candidates(
        self, models: Sequence[ServedModel], serving: Sequence[ServedModel], workers: int
    ) -> list[ServedModel]:
        """Gives each model a few workers beside the served one's. Where nothing is free, they share its devices."""
        before, candidates = {model.name: model for model in serving}, []
        planner = self._planner(
            [worker for model in models for worker in self._workers_of(before[model.rival])]
        )
        for model in models:
            served = before[model.rival]
            candidate, places = self._placed(
                model.as_candidate(workers, self.size(served)), None, planner, whole=True
            )
            if _is_like(model, served):
                self._check_memory([(served, places)])
            # What they share is not going to be free, so they must not wait to reserve it.
            sharing = {
                number: replace(place, resources={}) for number, place in candidate.room.placements.items()
            }
            candidates.append(replace(candidate, room=replace(candidate.room, placements=sharing)))
        return candidates

    def _has_loaded(self, model: ServedModel) -> bool:
        return any(worker.inspection for worker in self._workers_of(model))

    def _planner(self, outgoing: Sequence[RunningWorker]) -> Planner:
        return Planner(
            {name: node.available for name, node in self.nodes.items()},
            {name: node.resources.get("CPU", 0) for name, node in self.nodes.items()},
            (worker.placement for worker in outgoing),
        )

    @property
    def _totals(self) -> list[Any]:
        return [node.resources for node in self.nodes.values()]

    def _workers_of(self, model: ServedModel, any_generation: bool = False) -> list[RunningWorker]:
        owner = model.owner(self.application, "")
        prefix = f"{owner.service}/" if any_generation else owner.prefix
        return [worker for worker in self.workers if worker.name.startswith(prefix)]

    def _placed(
        self, model: ServedModel, old: ServedModel | None, planner: Planner, whole: bool
    ) -> tuple[ServedModel, list[Placement]]:
        """The model with room for the workers that it lacks, and those workers' placements."""
        demand = model.job.demand.settled(self._totals)
        own = {worker.number for worker in self._workers_of(model)}
        earlier = len(self._workers_of(old) if old else self._workers_of(model, any_generation=True))
        size = demand.size(self._totals)
        if demand.most:
            size = min(max(earlier, int(demand.workers)), demand.most)
        if own and (size <= len(own) or (old and old.job.demand.workers == demand.workers)):
            return model, []
        numbers = sorted(set(range(size)) - own)[: size - len(own)]
        sharing = model.share_cpus and not demand.gpus
        places = {number: place for number in numbers if (place := planner.place(demand, sharing))}
        found = len(own) + len(places)
        if demand.workers == "auto" or demand.most:
            least = 1
        elif whole:
            least = size
        else:
            least = max(min(earlier, size), 1)
        # A cluster may start a node for a pool that follows the load.
        if found < least and not (demand.most and (model.settings.address or not whole)):
            name = "GPU" if demand.gpus else "CPU"
            workers = f"{least} workers" if least > 1 else "1 worker"
            raise ConfigError(
                f"{model.name} needs room for {workers} of {demand.resources[name]:g} {name}, "
                f"and has room for {found}; add a node, or first lower workers or {name.lower()}s_per_worker "
                "in another model"
            )
        placements = {number: place for number, place in model.room.placements.items() if number in own}
        placements |= {number: place for number, place in places.items() if place.colocated}
        room = Room(placements, size, max(found, 1))
        return replace(model, room=room), list(places.values())

    def _check_memory(self, replaced: Collection[tuple[ServedModel, list[Placement]]]) -> None:
        """Raises if a node or a device has no memory for the new workers, which will be as large as the old."""
        needed, free = Counter[tuple[str, tuple[str, ...]]](), {}
        for old, places in replaced:
            known = {(w.placement.node, w.placement.gpus): w.inspection for w in self._workers_of(old)}
            for place in places:
                if inspection := known.get(where := (place.node, place.gpus)):
                    needed[where] += inspection.memory
                    free[where] = inspection.free
        for (node, gpus), amount in needed.items():
            if amount > free[node, gpus]:
                device = f"GPU {','.join(gpus)} of " if gpus else ""
                raise ConfigError(
                    f"{device}node {node[:8]} has {free[node, gpus] / 2**30:.1f} GiB of memory free, and the new "
                    f"workers need about {amount / 2**30:.1f} GiB beside the old; free some, or first lower workers"
                )


def _is_like(new: ServedModel, old: ServedModel) -> bool:
    """Whether its workers will take about as much memory as the old one's."""
    now, then = new.settings, old.settings
    return (now.model, now.precision, now.worker_batch) == (then.model, then.precision, then.worker_batch)


async def _running(name: str, inspect: bool) -> RunningWorker | None:
    """Asks a worker about itself. One that waits for a node, is frozen or has just gone gives no answer."""
    with suppress(RayError, TimeoutError, ValueError):
        actor = await ask_head(ray.get_actor, name, NAMESPACE)
        placement: Placement = await asyncio.wait_for(actor.placement.remote(), PLACEMENT_TIMEOUT)
        inspection = await asyncio.wait_for(actor.inspect.remote(), PLACEMENT_TIMEOUT) if inspect else None
        return RunningWorker(name, placement, inspection)
    return None
