"""A model that a worker can load. Torch is imported only then, so this can be made and sent anywhere."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from gcc_ray.models.spec import ModelSpec
from gcc_ray.models.weights.file_record import FileRecord
from gcc_ray.text import digest

if TYPE_CHECKING:
    from gcc_ray.models.classifier import Classifier
    from gcc_ray.models.runner.runner import ModelRunner


class ModelSource(ModelSpec):
    """Says which model to load, and loads it in a worker."""

    def load(self, gpu: bool = False, threads: int | None = None) -> "ModelRunner":
        import torch

        from gcc_ray.models.loaders.by_name import load_classifier, output_choice
        from gcc_ray.models.runner import devices
        from gcc_ray.models.runner.runner import ModelRunner
        from gcc_ray.models.weights.tensors import unmap

        if threads:
            torch.set_num_threads(threads)
        if str(self.folder) not in sys.path:
            sys.path.append(str(self.folder))
        files = FileRecord(self.files())
        with files.recording():
            classifier = load_classifier(self)
        for module in filter(None, (classifier.module, classifier.features)):
            unmap(module)
        network = self._network_digest(classifier, files)
        device = devices.given_gpu() if gpu else "cpu"
        replica = ModelRunner(
            classifier,
            device,
            self.precision,
            self.found_labels,
            self.template,
            output_choice(self, classifier),
        )
        replica.card = replace(replica.card, network=network, revision=classifier.revision)
        replica.files = files
        if classifier.features and self.library()[0] == "factory":
            replica.inspect_features()  # A library's features are a part of the network that was inspected.
        if self.runtime == "torch":
            return replica
        from gcc_ray.models.runner.runtimes import converted

        return converted(replica, self.runtime)

    def _network_digest(self, classifier: "Classifier", files: FileRecord) -> str:
        """A digest of the tensors, and of what they do not show: an export's graph, or a factory's code.

        The `files` stand in for the weights of a network that has no tensors of torch's.
        """
        from gcc_ray.models.weights.tensors import tensors_digest

        library, name = self.library()
        if library == "file":
            return digest(FileRecord(ModelSpec(name).files()).digest, self.precision, self.output)
        code = None
        if library == "factory":
            module, _, function = name.partition(":")
            file = vars(sys.modules[module]).get("__file__")
            code = FileRecord([Path(file)] if file else []).digest, function
        weights = tensors_digest(classifier.module) or files.digest
        return digest(weights, code, sorted(self.options), self.precision, self.output)
