"""Says which model to load, in a form that can be sent to a worker without importing torch."""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from gcc_ray.config import Settings
from gcc_ray.models.overrides import Overrides

if TYPE_CHECKING:
    from gcc_ray.models.classifier import Replica
    from gcc_ray.models.twins import Twin


@dataclass(frozen=True)
class ModelSource:
    """Relative paths and a factory's module are looked for in `folder`."""

    name: str
    weights: Path | None = None
    labels: Path | None = None
    precision: str = "float32"
    folder: Path = field(default_factory=Path.cwd)
    weights_key: str | None = None
    activation: str = "auto"
    overrides: Overrides = field(default_factory=Overrides)
    vectors: bool = False
    template: str = Settings.model_fields["template"].default

    @classmethod
    def of(cls, settings: Settings) -> Self:
        overrides = Overrides(
            settings.image_size, settings.resize, settings.interpolation, settings.mean, settings.std
        )
        model = settings.model, settings.weights, settings.labels, settings.precision
        return cls(
            *model,
            Path.cwd(),
            settings.weights_key,
            settings.activation,
            overrides,
            settings.vectors,
            settings.template,
        )

    def path(self, given: str | Path) -> Path:
        return self.folder / Path(given).expanduser()

    def load(self, gpu: bool = False, threads: int | None = None) -> "Replica":
        import torch

        from gcc_ray.models import devices
        from gcc_ray.models.classifier import Replica
        from gcc_ray.models.loading import load_classifier

        if threads:
            torch.set_num_threads(threads)
        if str(self.folder) not in sys.path:
            sys.path.append(str(self.folder))
        classifier = load_classifier(self)
        device = devices.given_gpu() if gpu else "cpu"
        return Replica(
            classifier, device, self.precision, self.labels and self.path(self.labels), self.template
        )


@dataclass(frozen=True)
class TwinOf:
    """The twin `name`, of the model from a `source`. The flags for preprocessing hold for both."""

    name: str
    source: ModelSource

    def load(self, model: Any) -> "Twin":
        from gcc_ray.models.twins import load_twin

        return load_twin(
            ModelSource(self.name, folder=self.source.folder, overrides=self.source.overrides), model
        )
