"""A model that a worker can load. Torch is imported only then, so this can be made and sent anywhere."""

import sys
from dataclasses import replace
from typing import TYPE_CHECKING

from gcc_ray.models.loaders.factory_sources import RecordedFinder, imported_sources
from gcc_ray.models.spec import ModelSpec

if TYPE_CHECKING:
    from gcc_ray.models.classifier import Classifier
    from gcc_ray.models.runner.runner import ModelRunner


class ModelSource(ModelSpec):
    """Says which model to load, and loads it in a worker."""

    def load(self, gpu: bool = False, threads: int | None = None) -> "ModelRunner":
        import torch

        from gcc_ray.models.kinds.named import model_runner
        from gcc_ray.models.loaders.by_name import load_model
        from gcc_ray.models.model import Model
        from gcc_ray.models.runner import devices
        from gcc_ray.models.version import configuration_digest, network_digest
        from gcc_ray.models.weights.tensors import unmap

        if threads:
            torch.set_num_threads(threads)
        if str(self.folder) not in sys.path:
            sys.path.append(str(self.folder))
        if self.sources:
            sys.meta_path.insert(0, RecordedFinder(self.sources))
        modules = set(sys.modules)
        classifier = load_model(self)
        sources = imported_sources(self.name, modules) if self.is_factory else {}
        for module in filter(None, (classifier.module, classifier.features)):
            unmap(module)
        network, configuration = (
            each(self, classifier, sources) for each in (network_digest, configuration_digest)
        )
        device = devices.given_gpu() if gpu else "cpu"
        if isinstance(classifier, Model):
            replica = model_runner(classifier, device, self.precision)
        else:
            replica = self._for_scores(classifier, device)
        replica.card = replace(
            replica.card,
            network=network,
            configuration=configuration,
            revision=classifier.revision,
            sources=sources,
        )
        if self.runtime == "torch":
            return replica
        from gcc_ray.models.runner.runtimes import converted

        return converted(replica, self.runtime)

    def _for_scores(self, classifier: "Classifier", device: str) -> "ModelRunner":
        from gcc_ray.models.exports.exported import EveryOutput, Exported
        from gcc_ray.models.kinds.classifiers import classifier_runner, inspect_features, offer_every_output
        from gcc_ray.models.loaders.by_name import output_choice

        choice, module = output_choice(self, classifier), classifier.module
        replica = classifier_runner(
            classifier, device, self.precision, self.found_labels, self.template, choice
        )
        if classifier.features and self.is_factory:
            inspect_features(replica)  # A library's features are a part of the network that was inspected.
        if isinstance(module, Exported) and module.several:
            offer_every_output(replica, EveryOutput(module), self.precision)
        elif choice.several and self.is_factory:
            offer_every_output(replica, module, self.precision)
        return replica
