"""Runs a classifier on a device."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from gcc_ray.codes.base import Array, Read, VariantRead
from gcc_ray.codes.scoring import Scoring
from gcc_ray.codes.thumbnails import Thumbnail
from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.card import BOTH, FEATURES, NAMED, TEXT, ModelCard
from gcc_ray.models.classifier import Classifier
from gcc_ray.models.inspection import imagenet
from gcc_ray.models.inspection.activation import choose_activation
from gcc_ray.models.inspection.probes import picture
from gcc_ray.models.inspection.sizes import harmless_sizes
from gcc_ray.models.labels.files import Labels, read_labels, typed_labels
from gcc_ray.models.labels.names import fitting, imagenet_labels, numbered_labels
from gcc_ray.models.model import Model
from gcc_ray.models.runner.base import Runner, Staged
from gcc_ray.models.runner.both import ScoresAndFeatures
from gcc_ray.models.runner.devices import first_failure, number_type, tolerance
from gcc_ray.models.runner.inputs import Batch
from gcc_ray.models.runner.interruption import Check
from gcc_ray.models.runner.merging import Merged, TransformerLayout, layout_of
from gcc_ray.models.runner.named import NamedRunner
from gcc_ray.models.runner.network import ONE_AT_A_TIME, NetworkRunner
from gcc_ray.models.runner.output_choice import OutputChoice
from gcc_ray.models.runner.pacing import wait_for_the_device
from gcc_ray.models.runner.traits import traits_of
from gcc_ray.outputs.vectors import unit

ACTIVATIONS: dict[Scoring, Callable[[torch.Tensor], torch.Tensor]] = {
    Scoring.SOFTMAX: partial(torch.softmax, dim=1),
    Scoring.SIGMOID: torch.sigmoid,
    Scoring.NONE: torch.clone,
}


class ModelRunner(NetworkRunner):
    """A classifier on one device: pixels from 0 to 255 in, scores out.

    An image (c, h, w) gives (classes,), and a stack of images (m, c, h, w) gives (m, classes).

    - `sizes`: the (height, width) of each image that it takes.
    - `own_labels`: the labels that came with the model, whatever --labels says.
    """

    choice: OutputChoice
    tasks: dict[str, Runner]

    def __init__(
        self,
        classifier: Classifier,
        device: str = "cpu",
        precision: str = "float32",
        labels: Labels | None = None,
        template: str = "{}",
        choice: OutputChoice | None = None,
    ) -> None:
        self.own_labels, self.choice = classifier.labels, choice or OutputChoice()
        module, preprocessing = (
            classifier.module.eval().to(device, number_type(device, precision)),
            classifier.preprocessing,
        )
        super().__init__(module, preprocessing, device, precision, classifier.channels_last)
        self.sample = picture(*preprocessing.shape)

        try:
            first = self._raw(module, self.sample)
        except ModelError:
            raise
        except Exception as error:
            raise first_failure(error, preprocessing.shape, device, precision) from error
        self._tolerance = tolerance(device, traits_of(module).precision or precision)
        self._inspect(partial(self._raw_batch, module), first)
        self.tasks = {}
        card = (
            self._of_vectors(classifier, first, labels, template)
            if classifier.vectors
            else self._of_classes(classifier, first, labels)
        )
        self._activate = ACTIVATIONS[Scoring.NONE if card.vectors else card.activation]
        any_size = classifier.any_size and not self.few_shapes
        small = harmless_sizes(module, self._raw, self.sample, first) if any_size else set()
        self.sizes = {tuple(preprocessing.size), *small}
        self.card = replace(
            card,
            any_size=all(Thumbnail.of(preprocessing.shape, tiles).size in small for tiles in (2, 3)),
            assumptions=tuple(card.zero_shot.warnings(len(card.labels)) if card.zero_shot else ()),
            notes=card.notes + traits_of(module).notes,
            tolerance=self._tolerance,
        )
        if self._one_at_a_time:
            self._note(ONE_AT_A_TIME)
            self.card = replace(self.card, one_at_a_time=True)
        self.allow_drops()
        if card.vectors:
            return
        if classifier.features:
            self._offer(classifier.features.eval().to(device, self.dtype))
        elif not (labels or classifier.labels or len(first) in (1, 1000) or card.activation != card.scoring):
            # An export or a factory's module with no names and no activation of its own may well be a backbone.
            self._offer(module)

    def inspect_features(self) -> None:
        """Checks the features for chance and for effects of the batch, as the scores were checked."""
        features, both = self.tasks.get(FEATURES), self.tasks.get(BOTH)
        if not (isinstance(features, ModelRunner) and isinstance(both, ModelRunner)):
            return
        features._inspect(
            partial(features._raw_batch, features.module), self._raw(features.module, self.sample)
        )
        if features._one_at_a_time and not self._one_at_a_time:
            both._one_at_a_time = True
            self._note("its vectors depend on the batch, so it reads one image at a time for those")

    def offer_every_output(self, module: torch.nn.Module, precision: str) -> None:
        """Has the runner give the named outputs of a `module` too, if that works."""
        try:
            named = self.tasks[NAMED] = NamedRunner(
                Model(module, self.card.preprocessing), self.device, precision
            )
        except Exception as error:  # The model is the user's own code.
            self._note(f"its other outputs are not served: {one_line(error)}")
            return
        self.card = replace(self.card, named=named.card.named)

    def running(self, module: torch.nn.Module) -> "ModelRunner":
        """A runner for the same model that uses another `module`, which is on the device already."""
        other = copy(self)
        other.module = module
        other._feed(self.card.preprocessing)
        other([self.sample])  # It may compile now.
        other.allow_drops()
        return other

    def merged(self) -> dict[Read, "ModelRunner"]:
        """A runner for each strength of token merging. There are none unless the model is a known transformer."""
        try:
            layout = layout_of(self.module)
            return self._merging(layout) if layout else {}
        except Exception as error:  # A subclass or a new release may be built in any other way.
            self._note(f"its tokens are not merged, since that fails: {one_line(error)}")
            return {}

    def _merging(self, layout: TransformerLayout) -> dict[Read, "ModelRunner"]:
        """Makes the runners that merge tokens. Raises unless merging none gives the exact answer."""
        runners = {}
        for tokens in 0, *layout.strengths(lambda: self([self.sample])):
            other = runners[tokens] = copy(self)
            other.module = Merged(self.module, layout, tokens)
        if not self.gap(runners.pop(0), [self.sample, 255 - self.sample]) <= self.card.tolerance:
            raise ModelError("it changes the answer even when no token is merged")
        return {VariantRead(f"merged {tokens}"): runner for tokens, runner in runners.items()}

    def _of_classes(self, classifier: Classifier, first: Array, labels: Labels | None) -> ModelCard:
        notes = classifier.notes
        if labels:
            names = read_labels(labels, len(first))
        elif classifier.labels is not None:
            names = list(classifier.labels)
        elif len(first) != imagenet.CLASSES:
            names = numbered_labels(len(first))
        elif imagenet.knows_imagenet(partial(self._raw, self.module), classifier.preprocessing):
            names = imagenet_labels("imagenet-1k")
        else:
            names = numbered_labels(len(first))
            notes += ("its classes are numbered, since it finds no cat and no cup where ImageNet has those",)
        operations = traits_of(self.module).operations
        activation, scoring = choose_activation(
            classifier.activation, partial(self._raw, self.module), self.sample, first, operations
        )
        if activation != scoring:
            notes += (f"the model ends in a {scoring} of its own",)
        return ModelCard(
            fitting(names, len(first)), classifier.preprocessing, False, activation, scoring, notes
        )

    def _of_vectors(
        self, classifier: Classifier, first: Array, labels: Labels | None, template: str
    ) -> ModelCard:
        if classifier.activation not in ("auto", Scoring.NONE):
            raise ModelError("the model gives vectors, which take no activation; drop --activation")
        if labels and not classifier.text:
            raise ModelError(
                "the model gives vectors, and has no text tower to read --labels with; drop that"
            )
        names, zero_shot = typed_labels(labels) if labels else [], None
        if tower := classifier.text:
            tower = tower.warmed_up() if self.device == "cuda" else tower
            self.tasks[TEXT], zero_shot = tower, tower.zero_shot
            if classifier.activation == Scoring.NONE:
                zero_shot = replace(zero_shot, scoring=Scoring.NONE)
            if names:
                zero_shot = replace(
                    zero_shot, texts=unit(tower.vectors([template.replace("{}", name) for name in names]))
                )
        scoring = zero_shot.scoring if zero_shot else Scoring.NONE
        card = ModelCard(tuple(names), classifier.preprocessing, False, scoring, scoring, classifier.notes)
        return replace(card, dimensions=len(first), vectors=True, zero_shot=zero_shot)

    def _offer(self, features: torch.nn.Module) -> None:
        """Has the runner give vectors too, if the features work. A classifier whose features fail still classifies."""
        try:
            dimensions = len(self._raw(features, self.sample))
        except Exception as error:  # The features may be the user's own code.
            self._note(f"it gives no vectors, since its features fail: {one_line(error)}")
            return
        self.card = replace(self.card, dimensions=dimensions)
        other = self.tasks[FEATURES] = copy(self)
        other.module, other._activate = features, ACTIVATIONS[Scoring.NONE]
        both = self.tasks[BOTH] = copy(other)
        both.module = ScoresAndFeatures(self.module, features, self.choice, self._activate)

    def stage(self, shards: Sequence[Array]) -> Staged:
        by_size: dict[tuple[int, ...], list[Array]] = {}
        places: list[tuple[tuple[int, ...], int | slice]] = []
        for shard in shards:
            images = by_size.setdefault(size := shard.shape[-2:], [])
            if shard.ndim == 3:
                places.append((size, len(images)))
                images.append(shard)
            else:
                places.append((size, slice(len(images), len(images) + len(shard))))
                images.extend(shard)
        for size in by_size:
            if size not in self.sizes:
                raise ModelError(f"the model does not take images of {size[0]}x{size[1]}")
        batches = {size: self._inputs.stage(images) for size, images in by_size.items()}

        def run(check: Check | None) -> list[Array]:
            with self._checked(check) if check else nullcontext():
                queued = {
                    size: self._activate(self._forward(self.module, batch)) for size, batch in batches.items()
                }
            if self._queued:
                wait_for_the_device()
            scores = {size: each.cpu().numpy() for size, each in queued.items()}
            return [scores[size][rows] for size, rows in places]

        return run

    def _raw(self, module: torch.nn.Module, image: Array) -> Array:
        return np.asarray(self._raw_batch(module, [image])[0])

    def _raw_batch(self, module: torch.nn.Module, images: Sequence[Array]) -> Array:
        return np.array(self._forward(module, self._inputs.stage(images)).cpu().numpy())

    @torch.inference_mode()
    def _forward(self, module: torch.nn.Module, staged: Batch) -> torch.Tensor:
        batch = staged().to(self.dtype)
        if self._one_at_a_time:
            # Each is copied, since a model may write its next output to the same memory.
            return torch.cat([self.choice(module(image), 1).float().clone() for image in batch.split(1)])
        return self.choice(module(batch), len(batch)).float()
