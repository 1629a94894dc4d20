"""Reads an export's labels and preprocessing from its metadata, or from the configuration beside it."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from gcc_ray.errors import ModelError
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.classifier import Classifier
from gcc_ray.models.files import read_json
from gcc_ray.models.labels.files import names_in
from gcc_ray.models.labels.names import readable
from gcc_ray.models.loaders.image_processors import processor_preprocessing
from gcc_ray.models.overrides import Overrides, in_grey

CONFIG, PROCESSOR = "config.json", "preprocessor_config.json"
# As transformers' pipeline has them. Any other model gets a softmax, or a sigmoid for a single output.
ACTIVATIONS = {"multi_label_classification": "sigmoid", "regression": "none"}


def described(classifier: Classifier, path: Path, overrides: Overrides) -> Classifier:
    metadata, grey = (
        getattr(classifier.module, "foreign_metadata", {}),
        getattr(classifier.module, "channels", 3) == 1,
    )
    if "ultralytics" in str(metadata.get("author", "")).lower():
        return _of_ultralytics(classifier, metadata, grey)
    for folder in path.absolute().parents[:2]:
        config = read_json(folder / CONFIG)
        if "pretrained_cfg" in config:
            return _of_timm(classifier, config, overrides)
        if {"model_type", "id2label"} & config.keys() or (folder / PROCESSOR).is_file():
            return _of_transformers(classifier, folder, config, grey, overrides)
    return classifier


def _of_ultralytics(classifier: Classifier, metadata: Mapping[str, Any], grey: bool) -> Classifier:
    """Applies the metadata of an Ultralytics export.

    Such a model resizes the shorter side, crops the centre, and only divides by 255. ONNX holds each value as text.
    """
    if (task := metadata.get("task")) != "classify":
        raise ModelError(
            f"it is an Ultralytics model for the task {task!r}, and only 'classify' can be served"
        )
    size, names = (ast.literal_eval(str(metadata[key])) for key in ("imgsz", "names"))
    height, width = (size, size) if isinstance(size, int) else size
    own = Preprocessing(
        (height, width), height if height == width else (height, width), "bilinear", (0, 0, 0), (1, 1, 1)
    )
    return replace(classifier, preprocessing=in_grey(own) if grey else own, labels=readable(names_in(names)))


def _of_timm(classifier: Classifier, config: dict[str, Any], overrides: Overrides) -> Classifier:
    from gcc_ray.models.loaders.timm_models import timm_labels, timm_preprocessing

    own = timm_preprocessing(config["pretrained_cfg"], overrides.size, {})
    return replace(
        classifier, preprocessing=own, labels=timm_labels(config), vectors=config.get("num_classes") == 0
    )


def _of_transformers(
    classifier: Classifier, folder: Path, config: dict[str, Any], grey: bool, overrides: Overrides
) -> Classifier:
    [architecture, *_] = config.get("architectures") or [""]
    if architecture.endswith(("Model", "WithProjection")):
        classifier = replace(classifier, vectors=True)
    elif "id2label" in config:
        activation = ACTIVATIONS.get(config.get("problem_type", ""), "auto")
        classifier = replace(classifier, labels=readable(names_in(config["id2label"])), activation=activation)
    if not (folder / PROCESSOR).is_file():
        return classifier
    if not find_spec("transformers"):
        raise ModelError(
            f"reading {folder / PROCESSOR} needs transformers: install gcc-ray with its 'huggingface' extra"
        )
    return replace(classifier, preprocessing=processor_preprocessing(str(folder), grey, overrides))
