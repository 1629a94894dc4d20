"""Loads a model by its name. Each library is imported only if it is asked for, since they are slow to import."""

import importlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch

from gcc_ray.errors import ModelError, one_line
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.classifier import UNSTATED, Classifier
from gcc_ray.models.exports.exported import EveryOutput, Exported, as_exported, load_exported
from gcc_ray.models.labels.files import read_labels
from gcc_ray.models.loaders.file_kinds import Kind, kind_of
from gcc_ray.models.loaders.guesses import SCALE, SIZE, check_guesses
from gcc_ray.models.loaders.lazy_compiler import lazy_compiler
from gcc_ray.models.loaders.sidecars import described
from gcc_ray.models.model import Model
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.runner.output_choice import NotScoresError, OutputChoice
from gcc_ray.models.runner.traits import traits_of
from gcc_ray.models.spec import ModelSpec
from gcc_ray.models.weights.checkpoints import read_checkpoint
from gcc_ray.models.weights.restoring import Restorer


def load_classifier(source: ModelSpec, like: Preprocessing | None = None) -> Classifier:
    """Loads a model that must give classes or vectors, such as a twin."""
    if isinstance(loaded := load_model(source, like), Model):
        raise ModelError(f"the model {source.name!r} gives neither classes nor vectors")
    return loaded


def load_model(source: ModelSpec, like: Preprocessing | None = None) -> Classifier | Model:
    """Loads a model. For a twin, `like` is its model's preprocessing, which it gets if it states none."""
    try:
        overrides, restorer = source.overrides, None
        if source.weights:
            checkpoint = read_checkpoint(source.path(source.weights))
            restorer = Restorer(checkpoint, source.weights_key, source.activation)
        elif source.weights_key:
            raise ModelError("--weights-key needs --weights")
        library, name = source.library()
        if restorer and library in ("timm", "torchvision"):
            overrides = overrides.over(restorer.stated())
        if source.options and library not in ("timm", "torchvision"):
            raise ModelError("--model-kwargs is for the architectures of timm and torchvision")
        classifier = _load(library, name, restorer, overrides, source)
        if isinstance(classifier, Model):
            return _settled(classifier, source)
        if library == "file" and not like:
            classifier = described(classifier, Path(name), overrides)
        exported = classifier.module if isinstance(classifier.module, Exported) else None
        own, guessed = classifier.preprocessing, classifier.guessed
        if own is UNSTATED and exported:
            own, guessed = exported.preprocessing(like), exported.unstated()
        preprocessing = overrides.apply(like if like and own is UNSTATED else own)
        notes, has_scores = classifier.notes, True
        try:
            if exported:
                exported.settle(preprocessing.shape, output_choice(source, classifier))
        except NotScoresError:
            if like or library != "file" or source.labels or _flags_for_scores(source):
                raise
            has_scores = False
        if not like:
            # An architecture has a size of its own, and an export with free sides has none.
            notes += check_guesses(guessed, SIZE + SCALE if exported else SCALE, overrides, preprocessing)
        if not has_scores:
            return _settled(
                Model(exported, preprocessing, notes=notes), replace(source, overrides=Overrides())
            )
    except Exception as error:
        raise ModelError(f"cannot load the model {source.name!r}: {one_line(error)}") from error
    if source.vectors and not classifier.vectors:
        module = classifier.features or classifier.module
        classifier = replace(classifier, module=module, vectors=True, features=None, activation="auto")
    activation = classifier.activation if source.activation == "auto" else source.activation
    return replace(classifier, preprocessing=preprocessing, activation=activation, notes=notes)


def _flags_for_scores(source: ModelSpec) -> list[str]:
    given = {
        "--model-output": source.output,
        "--vectors": source.vectors,
        "--activation": source.activation != "auto",
    }
    return [flag for flag, value in given.items() if value]


def _settled(model: Model, source: ModelSpec) -> Model:
    """A model with the user's preprocessing flags. Raises for a flag that means nothing to it."""
    flags = _flags_for_scores(source)
    if source.labels and "labels" not in model.options:
        flags.append("--labels")
    if source.runtime != "torch" and not (source.runtime == "onnx" and traits_of(model.module).onnx):
        flags.append("--runtime")
    if flags:
        raise ModelError(
            f"{flags[0]} is for models that give classes or vectors, and this one has other outputs"
        )
    preprocessing = source.overrides.apply(model.preprocessing)
    (height, width), fit = preprocessing.size, preprocessing.fit
    if fit == "contain" and isinstance(preprocessing.resize, int):
        raise ModelError(f"fit='contain' needs a box, as in resize=({height}, {width})")
    if (
        fit != "whole"
        and fit != "contain"
        and (preprocessing.box[0] < height or preprocessing.box[1] < width)
    ):
        raise ModelError(f"its resize is smaller than its size; for no crop, give resize=({height}, {width})")
    module = model.module
    if isinstance(module, Exported):
        module = EveryOutput(module)
        module.settle(preprocessing.shape)
    return replace(model, module=module, preprocessing=preprocessing)


def output_choice(source: ModelSpec, classifier: Classifier) -> OutputChoice:
    choice = OutputChoice(source.output, vectors=source.vectors or classifier.vectors)
    with suppress(ModelError):  # The file is judged later, when the number of classes is known.
        labels = read_labels(source.found_labels) if source.found_labels else classifier.labels
        choice.classes = len(labels) if labels else None
    return choice


def _load(
    library: str, name: str, restorer: Restorer | None, overrides: Overrides, source: ModelSpec
) -> Classifier | Model:
    match library:
        case "timm":
            with lazy_compiler():
                from gcc_ray.models.loaders.timm_models import load_timm

            return load_timm(name, restorer, overrides, source)
        case "torchvision":
            with lazy_compiler():
                from gcc_ray.models.loaders.torchvision_models import load_torchvision

            return load_torchvision(name, restorer, overrides, source)
        case "hf":
            from gcc_ray.models.loaders.hugging_face import load_hugging_face

            return load_hugging_face(name, restorer, overrides, source)
        case "factory":
            return _factory(name, restorer)
    kind = kind_of(Path(name))
    if kind in (Kind.CHECKPOINT, Kind.SAFETENSORS):
        read_checkpoint(Path(name))  # It may be something that --weights would refuse too.
        raise ModelError(f"{kind} names no architecture: give that as --model, and the file as --weights")
    if restorer:
        raise ModelError(f"{kind} holds its own weights; drop --weights")
    return load_exported(Path(name), kind)


def _factory(name: str, restorer: Restorer | None) -> Classifier | Model:
    module, _, function = name.partition(":")
    made = getattr(importlib.import_module(module), function)()
    network = made.module if isinstance(made, Classifier | Model) else made
    if isinstance(made, Model) and isinstance(network, str | Path):
        network = load_exported(Path(network), kind_of(Path(network))).module
    exported = network if isinstance(network, Exported) else as_exported(network)
    if not (exported or isinstance(network, torch.nn.Module)):
        raise ModelError(
            "it must return a torch.nn.Module, an exported model, a gcc_ray.Classifier or a gcc_ray.Model, "
            f"not {type(network).__name__}"
        )
    notes = restorer.fill(exported.inner if exported else network) if restorer else ()
    if isinstance(made, Model):
        return replace(made, module=exported or network, notes=made.notes + notes)
    if not isinstance(made, Classifier):
        made = Classifier(network)
    if exported:
        made = replace(made, module=exported, channels_last=False)
    return replace(made, notes=made.notes + notes)
