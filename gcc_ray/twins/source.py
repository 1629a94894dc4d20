"""Says which twin to load, in a form that can be sent to a worker without importing torch."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gcc_ray.models.source import ModelSource

if TYPE_CHECKING:
    from gcc_ray.twins.loading import Twin


@dataclass(frozen=True)
class TwinOf:
    """Says which twin to load, and for which model. The model's flags for preprocessing hold for the twin too."""

    name: str
    source: ModelSource

    @property
    def own(self) -> ModelSource:
        source = self.source
        return ModelSource(
            self.name, folder=source.folder, overrides=source.overrides, snapshot=source.snapshot
        )

    def load(self, model: Any) -> "Twin":
        from gcc_ray.twins.loading import load_twin

        return load_twin(self.own, model)
