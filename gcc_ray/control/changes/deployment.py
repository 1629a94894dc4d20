"""What a Serve deployment gives each of its processes, and what those say of themselves."""

from dataclasses import dataclass, field, replace

from gcc_ray.config.settings import Settings
from gcc_ray.config.tokens import Token
from gcc_ray.control.changes.origin import Origin
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.errors import GCCRayError
from gcc_ray.ray_runtime.environments import tracing_variables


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
    - `tokens`: those that it starts with.
    - `as_read`: the first model's settings, before a port and a number of cells were chosen.
    - `listens`: whether the cells have a port of their own.
    - `tracing`: OpenTelemetry's variables, as they were where it was made.
    """

    id: str
    runtime: str
    origin: Origin
    models: tuple[ServedModel, ...]
    tokens: tuple[Token, ...]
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
