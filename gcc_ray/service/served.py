"""A served model as plain data: its settings, its workers' job, and the names of those workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256
from uuid import uuid4

import ray

from gcc_ray.cluster.manager import Owner
from gcc_ray.config import Settings
from gcc_ray.models.source import ModelSource
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.scheduling import Policy
from gcc_ray.tuning.plan import code_in_force
from gcc_ray.twins.source import TwinOf
from gcc_ray.worker.job import Job, Source


@dataclass(frozen=True)
class ServedModel:
    """Cells of one `generation` share workers. The `key` tells it from the service's other models, if there are any."""

    settings: Settings
    job: Job
    generation: str
    key: str

    def owner(self, application: str, name: str) -> Owner:
        return Owner(f"{application}/{self.key}" if self.key else application, self.generation, name)


def served_models(models: Sequence[Settings], source: Source | None = None) -> list[ServedModel]:
    """`source` stands in for the model that the settings name."""

    def served(given: Settings) -> ServedModel:
        settings, spec = code_in_force(given)
        policy = Policy(
            settings.hedge_budget,
            settings.min_agreement,
            settings.isolate,
            settings.worker_batch,
            settings.stall_s,
        )
        twin = TwinOf(settings.twin, ModelSource.of(settings)) if settings.twin else None
        job = Job(
            source or ModelSource.of(settings),
            spec,
            Demand.of(given, models),
            policy,
            settings.log_format,
            twin,
        )
        return ServedModel(
            settings, job, _generation(settings), digest(settings.served_name) * (len(models) > 1)
        )

    return list(map(served, models))


def digest(*parts: object) -> str:
    return sha256(" ".join(map(str, parts)).encode()).hexdigest()[:12]


def _generation(settings: Settings) -> str:
    """For a configuration file, Serve builds the application in a task, and may do that again while it runs."""
    if not (ray.is_initialized() and (context := ray.get_runtime_context()).get_task_id()):
        return uuid4().hex[:12]
    return digest(settings.model_dump_json(), settings.secret, context.runtime_env)
