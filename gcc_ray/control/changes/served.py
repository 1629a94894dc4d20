"""A served model as plain data: its settings, its workers' job, and the names of those workers."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from gcc_ray.cluster.actors import Owner
from gcc_ray.cluster.room import Room
from gcc_ray.codes.plan import code_in_force
from gcc_ray.config.settings import Settings
from gcc_ray.config.tokens import Token
from gcc_ray.images.reading import Reading
from gcc_ray.models.source import ModelSource
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.scheduling import Policy
from gcc_ray.text import digest
from gcc_ray.twins.source import TwinOf
from gcc_ray.worker.job import Job, Source


@dataclass(frozen=True)
class ServedModel:
    """One model of a service.

    - `recipe`: a digest of the settings that take new workers to change.
    - `generation`: names one set of workers, loaded by that recipe from the files as they then were.
    - `share_cpus`: whether its workers on CPUs may share cores. They do unless the user has said how many each gets.
    - `tokens`: those of the whole service.
    - `room`: where its workers go, if they start beside those that they replace.
    """

    settings: Settings
    job: Job
    recipe: str
    generation: str
    share_cpus: bool
    tokens: tuple[Token, ...] = ()
    room: Room = field(default_factory=Room)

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
        return cls(settings, job, recipe, recipe, given.cpus_per_worker is None)

    @property
    def name(self) -> str:
        return self.settings.served_name

    def anew(self, seed: str) -> "ServedModel":
        """The same model, with workers of its own."""
        return replace(self, generation=digest(self.recipe, seed))

    def owner(self, application: str, name: str) -> Owner:
        return Owner(f"{application}/{digest(self.name)}", self.generation, name)

    def prefix(self, application: str) -> str:
        """How its workers' names begin."""
        return self.owner(application, "").prefix
