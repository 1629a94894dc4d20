"""Loads timm's models: by name, from the hub, or from a folder that timm saved."""

import re
from dataclasses import replace
from math import floor
from pathlib import Path
from typing import Any

import timm
import torch
from timm.data.config import resolve_data_config
from timm.data.imagenet_info import infer_imagenet_subset
from timm.data.transforms_factory import create_transform

from gcc_ray.errors import ModelError
from gcc_ray.images.preprocessing import Fit, Preprocessing
from gcc_ray.models.classifier import Classifier
from gcc_ray.models.inspection import imagenet
from gcc_ray.models.inspection.probes import first_like
from gcc_ray.models.labels.names import imagenet_labels, readable
from gcc_ray.models.loaders.features import TimmFeatures
from gcc_ray.models.loaders.file_kinds import read_json
from gcc_ray.models.loaders.guesses import EVERY_PART
from gcc_ray.models.loaders.hub import cached_revision, reach
from gcc_ray.models.overrides import Overrides, in_grey
from gcc_ray.models.spec import ModelSpec
from gcc_ray.models.weights.restoring import Restored, Restorer, Size

FITS: dict[str, Fit] = {"center": "cover", "squash": "squash", "border": "contain"}
# timm's training script stores these arguments, with None for each that it takes from the architecture.
SCRIPT_ARGUMENTS = {"mean", "std", "crop_pct", "interpolation"}
# The names of the models that were trained against a text tower: CLIP's kin, and the Perception Encoder.
CONTRASTIVE = re.compile(r"clip|_pe_core_")


def load_timm(name: str, restorer: Restorer | None, overrides: Overrides, source: ModelSpec) -> Classifier:
    revision = source.revision
    # timm writes a folder's pooling into its configuration, and does not read it back.
    saved = (
        read_json(Path(name.removeprefix("local-dir:"), "config.json"))
        if name.startswith("local-dir:")
        else {}
    )
    stated_options = {key: saved[key] for key in ["global_pool"] if key in saved}
    kwargs = stated_options | (restorer.kwargs() if restorer else {}) | source.kwargs
    repo = _repository(name, pretrained=restorer is None)
    notes = reach(repo) if repo else ()
    if repo and revision and ":" in name:
        name = f"{name}@{revision}"
    elif repo and revision:
        kwargs = kwargs | {"pretrained_cfg_overlay": {"hf_hub_id": f"{repo}@{revision}"}}
    if ":" in name:
        config: Any = timm.create_model(name).pretrained_cfg
    elif timm.is_model(name):
        config = _registered(name)
    else:
        raise ModelError(
            "timm has no such model, and it is no file or folder; docs/own-model.md has the kinds of name"
        )
    trained = restorer.checkpoint.arguments.get("model") if restorer else None
    if (
        isinstance(trained, str)
        and timm.is_model(trained)
        and _family(trained) != _family(config["architecture"])
    ):
        raise ModelError(f"the checkpoint was trained as {trained}; give that as --model")
    stated = restorer.checkpoint.arguments if restorer else {}
    guessed = EVERY_PART if restorer and ":" not in name else ()
    if guessed and isinstance(trained, str) and timm.is_model(trained) and stated.keys() >= SCRIPT_ARGUMENTS:
        config, guessed = _registered(trained), ()  # Its tag may have another mean than that of --model.
    if strange := [key for key, value in kwargs.items() if not _plain(value)]:
        raise ModelError(
            f"the checkpoint's {strange[0]} is code, which is never run; give it in --model-kwargs"
        )
    native = resolve_data_config(pretrained_cfg=config)["input_size"][1:]

    def build(size: Size) -> torch.nn.Module:
        options: dict[str, Any] = {}
        if config["architecture"].startswith(("vit_", "deit")) and "relpos" not in config["architecture"]:
            options["dynamic_img_size"] = True
        if size != native and (config.get("fixed_input_size") or options):
            options["img_size"] = size
        # The hub's cache takes a lock, so the workers of one node download a model once.
        module: torch.nn.Module = timm.create_model(name, pretrained=restorer is None, **options | kwargs)
        return module

    size = overrides.size or native
    made = restorer.restore(build, size) if restorer else Restored(build(size))
    crop = {key: stated[key] for key in ("crop_pct", "crop_mode") if isinstance(stated.get(key), float | str)}
    preprocessing = timm_preprocessing(config, overrides.size or made.size, crop)
    preprocessing = in_grey(preprocessing) if made.grey else preprocessing
    classifier = Classifier(made.module, preprocessing, None, True, True, notes=made.notes + notes)
    classifier = replace(classifier, guessed=guessed, options=restorer.kwargs() if restorer else {})
    if repo:
        classifier = replace(classifier, revision=revision or cached_revision(repo))
    if not made.module.num_classes:
        return replace(classifier, vectors=True)
    heads = [layer for layer in made.module.modules() if isinstance(layer, torch.nn.Linear | torch.nn.Conv2d)]
    width, own_weights = len(heads[-1].weight), bool(restorer) or ":" in name
    labels = _labels(made.module, width, own_weights)
    named = bool(labels) or (own_weights and source.labels is not None)
    if not named and is_projection(config["architecture"], config.get("tag"), width):
        return replace(classifier, vectors=True)
    return replace(classifier, labels=labels, features=TimmFeatures(made.module))


def is_projection(architecture: str, tag: str | None, width: int) -> bool:
    """Whether a head of this `width` is a CLIP tower's projection, which timm keeps in the classifier's place."""
    if not CONTRASTIVE.search(f"{architecture}.{tag}") or infer_imagenet_subset({"num_classes": width}):
        return False
    registered = timm.models.get_arch_pretrained_cfgs(architecture)
    return any(CONTRASTIVE.search(name) and each.num_classes == width for name, each in registered.items())


def _registered(name: str) -> dict[str, Any]:
    config = timm.get_pretrained_cfg(name, allow_unregistered=True)
    return (config.to_dict() if config else {}) | {"architecture": name}


def _repository(name: str, pretrained: bool) -> str | None:
    """The hub's repository that a model will be loaded from, unless its name has a revision of its own."""
    source, _, rest = name.partition(":")
    if rest:
        return rest if source != "local-dir" and "@" not in rest else None
    config = (
        timm.get_pretrained_cfg(name, allow_unregistered=True) if pretrained and timm.is_model(name) else None
    )
    return config.hf_hub_id if config and "@" not in (config.hf_hub_id or "") else None


def timm_preprocessing(config: Any, size: Size | None, crop: dict[str, Any]) -> Preprocessing:
    data = resolve_data_config(crop, config)
    channels, height, width = data["input_size"] = data["input_size"][0], *(size or data["input_size"][1:])
    scaled, fit = (floor(height / data["crop_pct"]), floor(width / data["crop_pct"])), FITS[data["crop_mode"]]
    mean, std = data["mean"], data["std"] = tuple(data["mean"][:channels]), tuple(data["std"][:channels])
    ours = Preprocessing((height, width), scaled, data["interpolation"], mean, std, fit)
    if fit == "cover" and scaled[0] == scaled[1]:
        ours = replace(ours, resize=scaled[0], fit="squash")
    transform: Any = create_transform(**data)
    if not first_like(
        lambda image: transform(image.convert("L" if channels == 1 else "RGB")).numpy(), [ours]
    ):
        raise ModelError(
            f"timm's transform gives other pixels than {ours}; use a module:factory with its own"
        )
    return ours


def _labels(module: Any, width: int, own_weights: bool) -> list[str] | None:
    """The architecture's labels, unless the head has another `width`.

    The user's own 1,000 classes need not be ImageNet's, so those are left for the runner to try.
    """
    names = timm_labels(module.pretrained_cfg)
    if not names and own_weights and width == imagenet.CLASSES:
        return None
    if not names and (subset := infer_imagenet_subset(module)):
        names = imagenet_labels(subset)
    return names if names and len(names) == width else None


def timm_labels(config: dict[str, Any]) -> list[str] | None:
    """The labels in a timm configuration. Where the names are only ids, their descriptions stand in for them."""
    names, described = config.get("label_names"), config.get("label_descriptions")
    if isinstance(names, dict):
        names = [names[key] for key in sorted(names, key=int)]
    if names and isinstance(described, dict):
        names = [described.get(name, name) for name in names]
    return readable(list(map(str, names))) if names else None


def _family(name: str) -> str:
    return str(timm.models.model_entrypoint(name).__name__)


def _plain(value: Any) -> bool:
    if type(value) in (list, tuple, dict):
        return all(map(_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str | int | float | None)
