"""Reads an export's labels and preprocessing from its metadata, or from the configuration beside it."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from gcc_ray.errors import ModelError
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.classifier import UNSTATED, Classifier
from gcc_ray.models.exports.exported import Exported
from gcc_ray.models.labels.documents import names_in
from gcc_ray.models.labels.names import readable
from gcc_ray.models.loaders.file_kinds import read_json
from gcc_ray.models.loaders.guesses import SCALE
from gcc_ray.models.loaders.image_processors import processor_file, processor_preprocessing
from gcc_ray.models.overrides import Overrides, in_grey
from gcc_ray.models.snapshot import folders_beside

CONFIG = "config.json"
# As transformers' pipeline has them. Any other model gets a softmax, or a sigmoid for a single output.
ACTIVATIONS = {"multi_label_classification": "sigmoid", "regression": "none"}


def described(classifier: Classifier, path: Path, overrides: Overrides) -> Classifier:
    """Adds to an export the labels and the preprocessing that its metadata or the files beside it state."""
    exported = classifier.module
    assert isinstance(exported, Exported)
    grey = exported.channels == 1
    if "ultralytics" in str(exported.metadata.get("author", "")).lower():
        return _of_ultralytics(classifier, exported.metadata, grey)
    for folder in folders_beside(path):
        config = read_json(folder / CONFIG)
        if "pretrained_cfg" in config:
            return _noting(folder / CONFIG, _of_timm(classifier, config, overrides))
        known, processor = {"model_type", "id2label"} & config.keys(), processor_file(folder)
        if known:
            classifier = _noting(folder / CONFIG, _of_transformers(classifier, config))
        if processor:
            classifier = _noting(processor, _of_processor(classifier, processor, grey, overrides))
        if known or processor:
            break
    return classifier


def _noting(file: Path, classifier: Classifier) -> Classifier:
    return replace(classifier, notes=(*classifier.notes, f"used {file}"))


def _of_ultralytics(classifier: Classifier, metadata: Mapping[str, Any], grey: bool) -> Classifier:
    """Applies the metadata of an Ultralytics export.

    Such a model resizes the shorter side, crops the centre, and only divides by 255. ONNX holds each value as text.
    """
    if (task := metadata.get("task")) != "classify":
        raise ModelError(
            f"it is an Ultralytics model for the task {task!r}, which needs a postprocess; docs/any-model.md shows one"
        )
    size, names = (ast.literal_eval(str(metadata[key])) for key in ("imgsz", "names"))
    height, width = (size, size) if isinstance(size, int) else size
    own = Preprocessing(
        (height, width), height if height == width else (height, width), "bilinear", (0, 0, 0), (1, 1, 1)
    )
    return replace(classifier, preprocessing=in_grey(own) if grey else own, labels=readable(names_in(names)))


def _of_timm(classifier: Classifier, config: dict[str, Any], overrides: Overrides) -> Classifier:
    from gcc_ray.models.loaders.timm_models import is_projection, timm_labels, timm_preprocessing

    data, labels, width = config["pretrained_cfg"], timm_labels(config), config.get("num_classes")
    vectors = width == 0
    if width and not labels:
        vectors = is_projection(config.get("architecture", ""), data.get("tag"), width)
    return replace(
        classifier,
        preprocessing=timm_preprocessing(data, overrides.size, {}),
        labels=labels,
        vectors=vectors,
        guessed=() if data.get("mean") and data.get("std") else SCALE,
    )


def _of_transformers(classifier: Classifier, config: dict[str, Any]) -> Classifier:
    [architecture, *_] = config.get("architectures") or [""]
    if architecture.endswith(("Model", "WithProjection")):
        classifier = replace(classifier, vectors=True)
    elif "id2label" in config:
        activation = ACTIVATIONS.get(config.get("problem_type", ""), "auto")
        classifier = replace(classifier, labels=readable(names_in(config["id2label"])), activation=activation)
    return classifier


def _of_processor(classifier: Classifier, file: Path, grey: bool, overrides: Overrides) -> Classifier:
    if not find_spec("transformers"):
        raise ModelError(f"reading {file} needs transformers: install gcc-ray with its 'huggingface' extra")
    own = processor_preprocessing(str(file.parent), grey, overrides)
    return replace(classifier, preprocessing=own or UNSTATED)
