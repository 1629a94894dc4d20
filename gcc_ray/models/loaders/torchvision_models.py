"""Loads torchvision's classifiers and detectors."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from torchvision import models

from gcc_ray.errors import ModelError
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.classifier import Classifier
from gcc_ray.models.labels.names import numbered_labels
from gcc_ray.models.loaders.detectors import torchvision_detector
from gcc_ray.models.loaders.features import InputOfHead
from gcc_ray.models.loaders.guesses import EVERY_PART
from gcc_ray.models.model import Model, not_ready_made
from gcc_ray.models.overrides import Overrides, in_grey
from gcc_ray.models.spec import ModelSpec
from gcc_ray.models.weights.restoring import Restored, Restorer, Size

OTHER_KINDS = {
    "semantic segmentation": models.segmentation,
    "video classification": models.video,
    "optical flow": models.optical_flow,
}


def load_torchvision(
    name: str, restorer: Restorer | None, overrides: Overrides, source: ModelSpec
) -> Classifier | Model:
    architecture, _, version = name.partition(".")
    kwargs = source.kwargs
    if architecture in models.list_models(models.detection):
        return _detector(architecture, version, restorer, source)
    for kind, family in OTHER_KINDS.items():
        if architecture in models.list_models(family):
            raise not_ready_made(architecture, kind)
    if architecture not in models.list_models(models):
        raise ModelError("torchvision has no such classifier")
    weights = models.get_model_weights(architecture)[version or "DEFAULT"]
    preset = weights.transforms()
    size, interpolation = (preset.crop_size[0],) * 2, preset.interpolation.value
    preprocessing = Preprocessing(
        size, preset.resize_size[0], interpolation, tuple(preset.mean), tuple(preset.std)
    )
    if restorer:
        made = restorer.restore(
            lambda size: _untrained(architecture, size, restorer, kwargs), overrides.size or size
        )
    else:
        made = Restored(_pretrained(architecture, weights, kwargs))
    preprocessing = Overrides(overrides.size or made.size).apply(preprocessing)
    preprocessing = in_grey(preprocessing) if made.grey else preprocessing
    return Classifier(
        made.module,
        preprocessing,
        any_size=True,
        channels_last=True,
        notes=made.notes,
        features=InputOfHead(made.module),
        guessed=EVERY_PART if restorer and not _by_torchvisions_script(restorer) else (),
        options={"transform_input": True}
        if restorer and getattr(made.module, "transform_input", False)
        else {},
    )


def _detector(architecture: str, version: str, restorer: Restorer | None, source: ModelSpec) -> Model:
    weights = models.get_model_weights(architecture)[version or "DEFAULT"]
    names = weights.meta["categories"]
    if not restorer:
        return torchvision_detector(_pretrained(architecture, weights, source.kwargs), names, source)
    options = {"weights_backbone": None, "num_classes": len(names)} | source.kwargs
    network = models.get_model(architecture, **options)
    notes = restorer.fill(network)
    if "num_classes" in source.kwargs:
        names = numbered_labels(source.kwargs["num_classes"])
    return replace(torchvision_detector(network, names, source), notes=notes)


def _pretrained(architecture: str, weights: Any, kwargs: dict[str, Any]) -> torch.nn.Module:
    # torchvision takes no lock, so every worker of a node would download the same file.
    Path(torch.hub.get_dir()).mkdir(parents=True, exist_ok=True)
    with FileLock(Path(torch.hub.get_dir(), f"{architecture}.lock")):
        network: torch.nn.Module = models.get_model(architecture, weights=weights, **kwargs)
    return network


def _by_torchvisions_script(restorer: Restorer) -> bool:
    """Whether torchvision's training script wrote the checkpoint. It always normalises as for ImageNet."""
    return {"val_crop_size", "val_resize_size"} <= restorer.checkpoint.arguments.keys()


def _untrained(architecture: str, size: Size, restorer: Restorer, kwargs: dict[str, Any]) -> torch.nn.Module:
    options: dict[str, Any] = {}
    if architecture in ("googlenet", "inception_v3"):
        names = (name.lower() for weights in restorer.checkpoint.groups.values() for name in weights)
        aux = any("aux1." in name or "auxlogits." in name for name in names)
        # The constructor turns this on for pretrained weights, and no tensor shows it.
        arguments = restorer.checkpoint.arguments
        if "transform_input" not in kwargs and not ("weights" in arguments and "val_crop_size" in arguments):
            raise ModelError(
                "a checkpoint does not say whether this network rescales its input; give --model-kwargs "
                "transform_input=true if it began as torchvision's pretrained one, or transform_input=false if not"
            )
        options = {
            "transform_input": bool(arguments.get("weights")),
            "init_weights": False,
            "aux_logits": aux,
        }
    elif architecture.startswith("vit_"):
        options = {"image_size": size[0]}
    module: torch.nn.Module = models.get_model(architecture, **options | kwargs)
    return module
