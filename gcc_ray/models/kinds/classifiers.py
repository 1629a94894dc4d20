"""Makes the runner of a `Classifier`, which gives classes or vectors, and perhaps other outputs beside those."""

from copy import copy
from dataclasses import replace
from functools import partial

import torch

from gcc_ray.codes.scoring import Scoring
from gcc_ray.codes.thumbnails import Thumbnail
from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.card import TEXT, ModelCard
from gcc_ray.models.classifier import Classifier
from gcc_ray.models.inspection import imagenet
from gcc_ray.models.inspection.activation import choose_activation
from gcc_ray.models.inspection.sizes import harmless_sizes
from gcc_ray.models.kinds.named import model_runner
from gcc_ray.models.labels.files import Labels, read_labels, typed_labels
from gcc_ray.models.labels.names import fitting, imagenet_labels, numbered_labels
from gcc_ray.models.model import Model
from gcc_ray.models.runner.both import ScoresAndFeatures
from gcc_ray.models.runner.output_choice import OutputChoice
from gcc_ray.models.runner.rows import ACTIVATIONS, Rows, choice_of
from gcc_ray.models.runner.runner import ModelRunner
from gcc_ray.models.runner.traits import traits_of
from gcc_ray.outputs import Classes, Output, Vectors
from gcc_ray.outputs.both import BOTH, ClassesAndVector
from gcc_ray.outputs.named import NAMED, Named
from gcc_ray.outputs.vectors import FEATURES, unit
from gcc_ray.outputs.zero_shot import ZeroShotClasses


def classifier_runner(
    classifier: Classifier,
    device: str = "cpu",
    precision: str = "float32",
    labels: Labels | None = None,
    template: str = "{}",
    choice: OutputChoice | None = None,
) -> ModelRunner:
    """The network is probed for its raw outputs, and gets its activation once that is known."""
    raw, preprocessing = Rows(choice or OutputChoice()), classifier.preprocessing
    runner = ModelRunner(classifier.module, preprocessing, raw, device, precision, classifier.channels_last)
    runner.inspect()
    if classifier.vectors:
        card = _of_vectors(runner, classifier, labels, template)
    else:
        card = _of_classes(runner, classifier, labels)
    if classifier.any_size and not runner.few_shapes:
        runner.sizes |= (small := harmless_sizes(runner.module, runner.probe, runner.sample, runner.first))
        any_size = all(Thumbnail.of(preprocessing.shape, tiles).size in small for tiles in (2, 3))
        card = replace(card, any_size=any_size)
    if not classifier.vectors:
        runner.readout = replace(raw, activation=card.activation)
    runner.describe(card)
    if features := _features(runner, classifier, labels):
        _offer_features(runner, features)
    return runner


def inspect_features(runner: ModelRunner) -> None:
    """Checks a classifier's features for chance and for effects of the batch, as its scores were checked."""
    features, both = runner.tasks.get(FEATURES), runner.tasks.get(BOTH)
    if not (isinstance(features, ModelRunner) and isinstance(both, ModelRunner)):
        return
    features.inspect()
    if features.one_at_a_time and not runner.one_at_a_time:
        both.one_at_a_time = True
        runner.note("its vectors depend on the batch, so it reads one image at a time for those")


def offer_every_output(runner: ModelRunner, module: torch.nn.Module, precision: str) -> None:
    """Has a classifier give the named outputs of a `module` too, if that works."""
    try:
        named = runner.tasks[NAMED] = model_runner(
            Model(module, runner.card.preprocessing), runner.device, precision
        )
    except Exception as error:  # The model is the user's own code.
        runner.note(f"its other outputs are not served: {one_line(error)}")
        return
    _offer(runner, Named(named.card.output.tensors, beside_classes=True))


def _of_classes(runner: ModelRunner, classifier: Classifier, labels: Labels | None) -> ModelCard:
    notes, count, raw = classifier.notes, len(runner.first), partial(runner.probe, runner.module)
    if labels:
        names = read_labels(labels, count)
    elif classifier.labels is not None:
        names = list(classifier.labels)
    elif count != imagenet.CLASSES:
        names = numbered_labels(count)
    elif imagenet.knows_imagenet(raw, classifier.preprocessing):
        names = imagenet_labels("imagenet-1k")
    else:
        names = numbered_labels(count)
        notes += ("its classes are numbered, since it finds no cat and no cup where ImageNet has those",)
    operations = traits_of(runner.module).operations
    activation, scoring = choose_activation(
        classifier.activation, raw, runner.sample, runner.first, operations
    )
    if activation != scoring:
        notes += (f"the model ends in a {scoring} of its own",)
    return ModelCard(
        (Classes(fitting(names, count), scoring),),
        classifier.preprocessing,
        activation=activation,
        summary=f"{count} {'outputs' if count > 1 else 'output'}, with --activation {activation}",
        notes=notes,
        stated_labels=None if classifier.labels is None else tuple(classifier.labels),
    )


def _of_vectors(
    runner: ModelRunner, classifier: Classifier, labels: Labels | None, template: str
) -> ModelCard:
    if classifier.activation not in ("auto", Scoring.NONE):
        raise ModelError("the model gives vectors, which take no activation; drop --activation")
    vectors = Vectors(len(runner.first), of_texts=bool(classifier.text))
    summary = f"vectors of {vectors.dimensions} numbers"
    card = ModelCard(
        (vectors,), classifier.preprocessing, False, Scoring.NONE, f"{summary}, with", classifier.notes
    )
    if not (tower := classifier.text):
        if labels:
            raise ModelError(
                "the model gives vectors, and has no text tower to read --labels with; drop that"
            )
        return card
    names = tuple(typed_labels(labels)) if labels else ()
    tower = runner.tasks[TEXT] = tower.warmed_up() if runner.device == "cuda" else tower
    zero_shot = tower.zero_shot
    if classifier.activation == Scoring.NONE:
        zero_shot = replace(zero_shot, scoring=Scoring.NONE)
    if names:
        texts = unit(tower.vectors([template.replace("{}", name) for name in names]))
        zero_shot = replace(zero_shot, texts=texts)
        card = replace(card, summary=f"{summary} and {len(names)} zero-shot classes, with")
    classes = ZeroShotClasses(names, zero_shot.scoring, zero_shot=zero_shot, vectors=vectors)
    return replace(
        card,
        outputs=(classes, vectors, ClassesAndVector(classes, vectors)),
        activation=zero_shot.scoring,
        assumptions=tuple(zero_shot.warnings(len(names))),
    )


def _features(runner: ModelRunner, classifier: Classifier, labels: Labels | None) -> torch.nn.Module | None:
    """The module that gives the vectors of a model with classes, if there is one."""
    card = runner.card
    if classifier.vectors:
        return None
    if classifier.features:
        return classifier.features.eval().to(runner.device, runner.dtype)
    if labels or classifier.labels or len(card.labels) in (1, 1000) or card.activation != card.scoring:
        return None
    # An export or a factory's module with no names and no activation of its own may well be a backbone.
    return runner.module


def _offer_features(runner: ModelRunner, module: torch.nn.Module) -> None:
    """Has a classifier give vectors too, if the features work. One whose features fail still classifies."""
    features, choice = copy(runner), choice_of(runner.readout)
    features.module, features.readout = module, Rows(choice)
    try:
        [features.first] = features([runner.sample])
    except Exception as error:  # The features may be the user's own code.
        runner.note(f"it gives no vectors, since its features fail: {one_line(error)}")
        return
    both = copy(features)
    both.module = ScoresAndFeatures(runner.module, module, choice, ACTIVATIONS[runner.card.activation])
    runner.tasks |= {FEATURES: features, BOTH: both}
    vectors = Vectors(len(features.first), features=True)
    _offer(runner, vectors, ClassesAndVector(runner.card.output, vectors))


def _offer(runner: ModelRunner, *outputs: Output) -> None:
    runner.card = replace(runner.card, outputs=runner.card.outputs + outputs)
