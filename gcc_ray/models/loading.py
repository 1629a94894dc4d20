"""From a model's name to a classifier. Each library is imported only if it is asked for: they are slow to load."""

import importlib
import json
from dataclasses import replace
from pathlib import Path

import torch

from gcc_ray.errors import ModelError, one_line
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.checkpoints import read_checkpoint
from gcc_ray.models.classifier import UNSTATED, Classifier
from gcc_ray.models.exported import Exported, as_exported, load_exported
from gcc_ray.models.files import Kind, kind_of
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.restoring import Restorer
from gcc_ray.models.source import ModelSource
from gcc_ray.text import decode_text

SUFFIXES = ".onnx", ".pt", ".pt2", ".pth", ".ts", ".ckpt", ".safetensors"


def load_classifier(source: ModelSource, like: Preprocessing | None = None) -> Classifier:
    """A model that states no preprocessing gets that which it is `like`, or else ImageNet's usual."""
    try:
        overrides, restorer = source.overrides, None
        if source.weights:
            checkpoint = read_checkpoint(source.path(source.weights))
            restorer = Restorer(checkpoint, source.weights_key, source.activation)
        elif source.weights_key:
            raise ModelError("--weights-key needs --weights")
        library, name = _library(source)
        if restorer and library in ("timm", "torchvision"):
            overrides = overrides.over(restorer.stated())
        classifier = _load(library, name, restorer, overrides)
        own = classifier.preprocessing
        if own is UNSTATED and isinstance(classifier.module, Exported):
            own = classifier.module.preprocessing(like)
        preprocessing = overrides.apply(like if like and own is UNSTATED else own)
        if isinstance(classifier.module, Exported):
            classifier.module.settle(preprocessing.shape)
    except Exception as error:
        raise ModelError(f"cannot load the model {source.name!r}: {one_line(error)}") from error
    notes = classifier.notes
    if library == "file":
        notes += overrides.assumption("the file states no preprocessing, so ImageNet's usual is assumed")
    elif restorer and library != "factory":
        notes += overrides.assumption("the preprocessing is the architecture's")
    if source.vectors and not classifier.vectors:
        module = classifier.features or classifier.module
        classifier = replace(classifier, module=module, vectors=True, features=None, activation="auto")
    activation = classifier.activation if source.activation == "auto" else source.activation
    return replace(classifier, preprocessing=preprocessing, activation=activation, notes=notes)


def _library(source: ModelSource) -> tuple[str, str]:
    """Who loads the model, and by what name."""
    name, path = source.name, source.path(source.name)
    prefix, _, rest = name.partition(":")
    if path.is_file():
        return "file", str(path)
    if (path / "config.json").is_file():
        return _folder(name, path)
    if prefix in ("torchvision", "hf", "timm"):
        return prefix, str(source.path(rest)) if prefix == "hf" and source.path(rest).is_dir() else rest
    if prefix in ("hf-hub", "hf_hub", "local-dir"):
        return "timm", f"{prefix}:{source.path(rest)}" if prefix == "local-dir" else name
    if rest:
        return "factory", name
    if name.startswith(("/", ".", "~")) or path.suffix in SUFFIXES or ("/" in name and path.is_dir()):
        raise ModelError(f"{path} has no config.json" if path.is_dir() else f"there is no {path}")
    return ("hf", name) if "/" in name.removeprefix("timm/") else ("timm", name.removeprefix("timm/"))


def _folder(name: str, path: Path) -> tuple[str, str]:
    if "/" not in name:
        import timm

        if timm.is_model(name):
            raise ModelError(f"that is both a folder here and a model of timm's; say ./{name} or timm:{name}")
    config = json.loads(decode_text((path / "config.json").read_bytes()))
    by_timm = "architecture" in config and "model_type" not in config
    return ("timm", f"local-dir:{path}") if by_timm else ("hf", str(path))


def _load(library: str, name: str, restorer: Restorer | None, overrides: Overrides) -> Classifier:
    match library:
        case "timm":
            from gcc_ray.models.timm_models import load_timm

            return load_timm(name, restorer, overrides)
        case "torchvision":
            from gcc_ray.models.torchvision_models import load_torchvision

            return load_torchvision(name, restorer, overrides)
        case "hf":
            from gcc_ray.models.hugging_face import load_hugging_face

            return load_hugging_face(name, restorer, overrides)
        case "factory":
            return _factory(name, restorer)
    kind = kind_of(Path(name))
    if kind in (Kind.CHECKPOINT, Kind.SAFETENSORS):
        read_checkpoint(Path(name))  # It may be something that --weights would refuse too.
        raise ModelError(f"{kind} names no architecture: give that as --model, and the file as --weights")
    if restorer:
        raise ModelError(f"{kind} holds its own weights; drop --weights")
    return load_exported(Path(name), kind)


def _factory(name: str, restorer: Restorer | None) -> Classifier:
    module, _, function = name.partition(":")
    made = getattr(importlib.import_module(module), function)()
    network = made.module if isinstance(made, Classifier) else made
    exported = as_exported(network)
    if not (exported or isinstance(network, torch.nn.Module)):
        raise ModelError(
            "it must return a torch.nn.Module, an exported model or a gcc_ray.Classifier, "
            f"not {type(network).__name__}"
        )
    notes = restorer.fill(exported.inner if exported else network) if restorer else ()
    if not isinstance(made, Classifier):
        made = Classifier(network)
    if exported:
        made = replace(made, module=exported, channels_last=False)
    return replace(made, notes=made.notes + notes)
