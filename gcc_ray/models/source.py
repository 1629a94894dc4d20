"""A model that a worker can load. Torch is imported only then, so this can be made and sent anywhere."""

import sys
from dataclasses import replace
from typing import TYPE_CHECKING

from gcc_ray.models.spec import ModelSpec

if TYPE_CHECKING:
    from gcc_ray.models.runner.runner import ModelRunner


class ModelSource(ModelSpec):
    def load(self, gpu: bool = False, threads: int | None = None) -> "ModelRunner":
        import torch

        from gcc_ray.models.inspection.scale import scale_warning
        from gcc_ray.models.loading import load_classifier, output_choice
        from gcc_ray.models.runner import devices
        from gcc_ray.models.runner.runner import ModelRunner

        if threads:
            torch.set_num_threads(threads)
        if str(self.folder) not in sys.path:
            sys.path.append(str(self.folder))
        classifier = load_classifier(self)
        device = devices.given_gpu() if gpu else "cpu"
        labels = self.labels and self.path(self.labels)
        replica = ModelRunner(
            classifier, device, self.precision, labels, self.template, output_choice(self, classifier)
        )
        if classifier.assumptions and not ((self.overrides.mean and self.overrides.std) or self.weights):
            replica.card = replace(
                replica.card, assumptions=classifier.assumptions + scale_warning(replica, replica.card)
            )
        if self.runtime == "torch":
            return replica
        from gcc_ray.models.runtimes import converted

        return converted(replica, self.runtime)
