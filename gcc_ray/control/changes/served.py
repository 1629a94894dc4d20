"""A served model as plain data: its settings, its workers' job, and the names of those workers."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from gcc_ray.cluster.actors import Owner
from gcc_ray.cluster.room import Room
from gcc_ray.codes.plan import code_in_force
from gcc_ray.config.settings import Settings
from gcc_ray.images.reading import Reading
from gcc_ray.models.snapshot import Snapshot
from gcc_ray.models.source import ModelSource
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.ray_runtime.snapshots import keep
from gcc_ray.scheduling import Policy
from gcc_ray.text import digest
from gcc_ray.twins.source import TwinOf
from gcc_ray.worker.identity import Identity
from gcc_ray.worker.job import Job, Source


@dataclass(frozen=True)
class ServedModel:
    """One model of a service.

    - `recipe`: a digest of the settings that take new workers to change.
    - `generation`: names one set of workers, loaded by that recipe from the files as they then were.
    - `share_cpus`: whether its workers on CPUs may share cores. They do unless the user has said how many each gets.
    - `among_others`: whether the service has other models.
    - `room`: where its workers go, if they start beside those that they replace.
    - `identity`: what its workers must load, if that version has been loaded before.
    - `full_demand`: for a candidate, the pool that it gets if it is promoted.
    - `rival`: for a candidate or an earlier version, the name of the served model whose place it would take.
    """

    settings: Settings
    job: Job
    recipe: str
    generation: str
    share_cpus: bool
    among_others: bool = False
    room: Room = field(default_factory=Room)
    identity: Identity | None = field(default=None, compare=False)
    full_demand: Demand | None = None
    rival: str = ""

    @classmethod
    def of(cls, given: Settings, fitted: Settings, demand: Demand, source: Source | None) -> "ServedModel":
        """Makes one from the settings as they were `given`, and as they are `fitted` to the cluster.

        `source` stands in for the model that the settings name.
        """
        settings, code = code_in_force(fitted)
        policy = Policy(
            settings.hedge_budget,
            settings.min_agreement,
            settings.isolate,
            settings.worker_batch,
            settings.stall_s,
        )
        named = ModelSource.of(settings)
        twin = TwinOf(settings.twin, named) if settings.twin else None
        job = Job(source or named, code, demand, policy, settings.log_format, twin, settings.transport)
        loading = replace(named, folder=Path()), code, settings.twin, Reading.of(settings)
        pool = (
            given.gpus_per_worker,
            given.cpus_per_worker,
            bool(given.max_workers),
            policy.worker_batch,
            policy.isolate,
            settings.transport,
        )
        recipe = digest(settings.served_name, loading, pool)
        return cls(settings, job, recipe, recipe, given.cpus_per_worker is None, bool(demand.others))

    @property
    def name(self) -> str:
        return self.settings.served_name

    def anew(self, seed: str) -> "ServedModel":
        """The same model, with workers of its own."""
        return replace(self, generation=digest(self.recipe, seed), room=Room())

    def loaded(self) -> "ServedModel":
        """The same model, once nothing waits for its workers."""
        return replace(self, room=replace(self.room, needed=0), identity=None)

    def with_snapshot(self, shelf: str) -> "ServedModel":
        """The same model, with its files as they are now on this machine. Ray's head gets copies of them."""
        job = self.job
        if not isinstance(job.source, ModelSource):
            return self
        snapshot = Snapshot.of(shelf, [job.source, job.twin.own] if job.twin else [job.source])
        keep(snapshot)
        return replace(self, job=replace(job, snapshot=snapshot))

    @property
    def is_all_known(self) -> bool:
        """Whether its snapshot has all that its workers read. What a factory reads by itself cannot be known."""
        return not self.job.snapshot or not (self.job.snapshot.missing or self.job.snapshot.of_a_factory)

    def as_candidate(self, workers: int, served: int) -> "ServedModel":
        """The same model with a few workers, each with the threads that one of the `served` so many has."""
        full = self.job.demand
        demand = replace(full, workers=workers, most=None, others=full.others + max(served - workers, 0))
        return replace(self, job=replace(self.job, demand=demand, shadow=True), full_demand=full)

    def promoted(self) -> "ServedModel":
        assert self.full_demand
        return replace(self, job=replace(self.job, demand=self.full_demand, shadow=False), full_demand=None)

    def version(self, identity: Identity) -> str:
        return identity.version(Reading.of(self.settings), self.settings.template)

    def owner(self, application: str, name: str) -> Owner:
        return Owner(f"{application}/{digest(self.name)}", self.generation, name)

    def prefix(self, application: str) -> str:
        """How its workers' names begin."""
        return self.owner(application, "").prefix
