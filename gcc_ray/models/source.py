"""Says which model to load, in a form that can be sent to a worker without importing torch."""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gcc_ray.models.classifier import Replica


@dataclass(frozen=True)
class ModelSource:
    """Relative paths and a factory's module are looked for in `folder`."""

    name: str
    weights: Path | None = None
    labels: Path | None = None
    precision: str = "float32"
    folder: Path = field(default_factory=Path.cwd)

    def load(self, gpu: bool = False, threads: int | None = None) -> "Replica":
        import torch

        from gcc_ray.models.classifier import Replica
        from gcc_ray.models.loading import load_classifier

        if threads:
            torch.set_num_threads(threads)
        if str(self.folder) not in sys.path:
            sys.path.append(str(self.folder))
        weights, labels = (path and self.folder / path for path in (self.weights, self.labels))
        # A cluster can declare GPUs that torch cannot use. The status shows the device that was taken.
        device = "cuda" if gpu and torch.cuda.is_available() else "cpu"
        return Replica(load_classifier(self.name, weights, labels), device, self.precision)
