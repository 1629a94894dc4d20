"""From a model's name to a classifier. Each library is imported only if it is asked for: they are slow to load."""

import importlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from safetensors.torch import load_file

from gcc_ray.errors import ModelError, one_line
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.classifier import Classifier
from gcc_ray.models.labels import read_labels

Weights = dict[str, torch.Tensor]


def load_classifier(name: str, weights: Path | None = None, labels: Path | None = None) -> Classifier:
    """`name` is a timm name, `torchvision:NAME`, a Hugging Face `owner/name` or folder, or `module:factory`."""
    source, _, rest = name.partition(":")
    try:
        state = _read_weights(weights) if weights else None
        if source == "torchvision":
            classifier = _torchvision(rest, state)
        elif source == "hf":
            classifier = _hugging_face(rest, state)
        elif source in ("timm", "hf-hub", "hf_hub", "local-dir"):
            classifier = _timm(name.removeprefix("timm:"), state)
        elif rest:
            classifier = _factory(source, rest, state)
        elif Path(name).is_file():
            raise ModelError(
                "a weights file names no architecture: give that as --model, the file as --weights"
            )
        elif "/" in name.removeprefix("timm/"):
            classifier = _hugging_face(name, state)
        else:
            classifier = _timm(name.removeprefix("timm/"), state)
    except Exception as error:
        raise ModelError(f"cannot load the model {name!r}: {one_line(error)}") from error
    return replace(classifier, labels=read_labels(labels)) if labels else classifier


def _read_weights(path: Path) -> Weights:
    """Never runs code from the file."""
    try:
        state = (
            load_file(path) if path.suffix == ".safetensors" else torch.load(path, "cpu", weights_only=True)
        )
    except OSError as error:
        raise ModelError(f"cannot read the weights: {error}") from error
    except Exception as error:
        raise ModelError(f"{path} is not a safetensors file or a state dict of plain tensors") from error
    for wrapper in "state_dict", "model_state_dict", "model":
        state = state.get(wrapper, state)
    return {key.removeprefix("module."): value for key, value in state.items()}


def _fill(module: torch.nn.Module, state: Weights | None) -> None:
    try:
        if state is not None:
            module.load_state_dict(state)
    except RuntimeError as error:
        raise ModelError(f"the weights are not this model's: {' '.join(str(error).split())[:300]}") from error


def _timm(name: str, state: Weights | None) -> Classifier:
    import timm
    from timm.data.config import resolve_model_data_config

    if ":" not in name and not timm.is_model(name):
        raise ModelError("timm has no such model; see docs/settings.md for the other kinds of name")
    options: dict[str, Any] = {}
    if state:
        head: Any = timm.get_pretrained_cfg_value(name, "classifier")
        if (weight := state.get(f"{head if isinstance(head, str) else head[0]}.weight")) is not None:
            options["num_classes"] = len(weight)
    if name.startswith(("vit_", "deit")) and "relpos" not in name:
        options["dynamic_img_size"] = True
    # The hub's cache takes a lock, so the workers of one node download a model once.
    module = timm.create_model(name, pretrained=state is None, **options)
    _fill(module, state)
    config = resolve_model_data_config(module)
    _, height, width = config["input_size"]
    scaled = int(height / config["crop_pct"]), int(width / config["crop_pct"])
    resize = scaled[0] if height == width and config["crop_mode"] != "squash" else scaled
    preprocessing = Preprocessing(
        (height, width), resize, config["interpolation"], tuple(config["mean"]), tuple(config["std"])
    )
    return Classifier(module, preprocessing, _timm_labels(module), any_size=True, channels_last=True)


def _timm_labels(module: Any) -> list[str] | None:
    from timm.data.imagenet_info import ImageNetInfo, infer_imagenet_subset

    names = module.pretrained_cfg.get("label_names")
    if names and len(names) == module.num_classes:
        return list(names)
    if module.num_classes != 1000 and (subset := infer_imagenet_subset(module)):
        info = ImageNetInfo(subset)
        return [info.index_to_description(index).split(",")[0] for index in range(module.num_classes)]
    return None


def _torchvision(name: str, state: Weights | None) -> Classifier:
    from torchvision import models

    architecture, _, version = name.partition(".")
    if architecture not in models.list_models(models):
        raise ModelError("torchvision has no such classifier")
    weights = models.get_model_weights(architecture)[version or "DEFAULT"]
    if state is None:
        # torchvision takes no lock, so every worker of a node would download the same file.
        Path(torch.hub.get_dir()).mkdir(parents=True, exist_ok=True)
        with FileLock(Path(torch.hub.get_dir(), f"{architecture}.lock")):
            module = models.get_model(architecture, weights=weights)
    else:
        options: dict[str, Any] = {}
        if architecture in ("googlenet", "inception_v3"):
            aux = any(key.lower().startswith("aux") for key in state)
            options = {"transform_input": True, "init_weights": False, "aux_logits": aux}
        with torch.device("meta"):
            head = list(models.get_model(architecture, **options).state_dict())[-1]
        module = models.get_model(architecture, num_classes=len(state.get(head, range(1000))), **options)
        _fill(module, state)
    preset = weights.transforms()
    side, interpolation = preset.crop_size[0], preset.interpolation.value
    preprocessing = Preprocessing(
        (side, side), preset.resize_size[0], interpolation, tuple(preset.mean), tuple(preset.std)
    )
    return Classifier(module, preprocessing, any_size=True, channels_last=True)


def _hugging_face(name: str, state: Weights | None) -> Classifier:
    from gcc_ray.models.hugging_face import load_hugging_face

    classifier = load_hugging_face(name)
    _fill(classifier.module.get_submodule("model"), state)
    return classifier


def _factory(module: str, function: str, state: Weights | None) -> Classifier:
    made = getattr(importlib.import_module(module), function)()
    if isinstance(made, torch.nn.Module):
        made = Classifier(made)
    if not isinstance(made, Classifier):
        raise ModelError(
            f"it must return a torch.nn.Module or a gcc_ray.Classifier, not {type(made).__name__}"
        )
    _fill(made.module, state)
    return made
