"""Loads a twin, and has it answer as its model would: the same input, the same scores."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.codes.scoring import Scoring
from gcc_ray.errors import ModelError
from gcc_ray.models.card import ModelCard
from gcc_ray.models.classifier import Classifier
from gcc_ray.models.exports.exported import Exported
from gcc_ray.models.kinds.classifiers import classifier_runner
from gcc_ray.models.loaders.by_name import load_classifier
from gcc_ray.models.runner.base import Runner
from gcc_ray.models.runner.interruption import Check
from gcc_ray.models.runner.runner import ModelRunner
from gcc_ray.models.source import ModelSource
from gcc_ray.twins import checks
from gcc_ray.twins.provenance import Provenance


class Twin(Runner):
    """Runs a twin, and gives the same kind of scores as its model."""

    card: ModelCard

    def __init__(self, replica: ModelRunner, scoring: Scoring) -> None:
        self.sample, self.device, self.card = replica.sample, replica.device, replica.card
        self.replica, self.few_shapes = replica, replica.few_shapes
        self._activation = scoring if replica.card.scoring == Scoring.NONE else Scoring.NONE
        # Scales that are taken from the whole batch would let one image move another's answer. On a CPU a
        # batch saves next to nothing, so the runner's probe is not relied on there.
        self._alone = self.device == "cpu"

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        if self._alone:
            stacks = (shard.reshape(-1, *shard.shape[-3:]) for shard in shards)
            rows = (np.array([self.replica([image], check)[0] for image in stack]) for stack in stacks)
            outputs = [row.reshape(*shard.shape[:-3], -1) for row, shard in zip(rows, shards, strict=True)]
        else:
            outputs = self.replica(shards, check)
        return list(map(self._activation.scores, outputs))


def stand_in(classifier: Classifier, model: ModelRunner) -> Twin:
    """Makes a twin of a classifier. Raises if its outputs are not of the model's kind."""
    replica, card = classifier_runner(replace(classifier, activation=Scoring.NONE), model.device), model.card
    if (classes := len(replica.card.labels)) != len(card.labels):
        raise ModelError(f"it has {classes} classes, and the model has {len(card.labels)}")
    if replica.card.scoring not in (Scoring.NONE, card.scoring):
        raise ModelError(
            f"it ends in a {replica.card.scoring}, and the model's scores are of the kind {card.scoring}"
        )
    return Twin(replica, card.scoring)


def load_twin(source: ModelSource, model: ModelRunner) -> Twin:
    """Loads a twin. Raises `ModelError` if it is no twin of this model."""
    card = model.card
    try:
        if card.vectors:
            raise ModelError("a twin stands in for classes, and the model gives vectors")
        classifier = load_classifier(source, like=card.preprocessing)
        checks.check_preprocessing(classifier.preprocessing, card.preprocessing)
        module = classifier.module
        if isinstance(module, Exported) and (provenance := Provenance.of(module.metadata)):
            provenance.check(model)
        twin = stand_in(classifier, model)
        checks.check_labels(classifier.labels, card.stated_labels)
        checks.check_answers(twin, model, card)
    except ModelError as error:
        raise ModelError(f"--twin {source.name} is refused: {error}") from None
    return twin
