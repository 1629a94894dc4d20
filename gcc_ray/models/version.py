"""Digests of what decides a loaded model's answers, besides its labels and its preprocessing.

There are two. The *network* is all that release fa9fb17 digested, so it must stay as it is, or the results of that
release would no longer be known as this model's. The *configuration* is the rest, and is empty for most models.
"""

import json
from collections.abc import Iterable, Iterator
from fnmatch import fnmatch
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gcc_ray.models.classifier import Classifier
from gcc_ray.models.exports.onnx_models import OnnxModule
from gcc_ray.models.loaders.factory_sources import Sources
from gcc_ray.models.loaders.file_kinds import read_json
from gcc_ray.models.model import Model
from gcc_ray.models.snapshot import external_weights, model_folders, sha256_of
from gcc_ray.models.spec import ModelSpec
from gcc_ray.models.weights.tensors import tensors_digest
from gcc_ray.text import digest

# The files of a model's folder that say how its weights are used, and how its texts become tokens.
CONFIGURING = (
    "config.json",
    "adapter_config.json",
    "tokenizer*",
    "vocab*",
    "merges.txt",
    "*_tokens*.json",
    "*.model",
    "*.codes",
)
# The keys of those files that only say where and by what they were saved.
OF_THE_SAVING = "transformers_version", "peft_version", "_name_or_path", "name_or_path"


def network_digest(spec: ModelSpec, classifier: Classifier | Model, sources: Sources) -> str:
    """A digest of the tensors, or of an export's file, and of a factory's own module."""
    library, name = spec.library()
    if library == "file":
        return digest(_contents(_with_usual_weights(Path(name))), spec.precision, spec.output)
    code = None
    if library == "factory":
        module, _, function = name.partition(":")
        code = digest(sources[module].sha256) if module in sources else digest(), function
    if not (weights := tensors_digest(classifier.module)):
        named = [spec.path(given) for given in (spec.weights, spec.labels) if isinstance(given, Path)]
        weights = digest(*sorted([*map(sha256_of, named), *(source.sha256 for source in sources.values())]))
    return digest(weights, code, sorted(spec.options), spec.precision, spec.output)


def configuration_digest(spec: ModelSpec, classifier: Classifier | Model, sources: Sources) -> str:
    library, name = spec.library()
    path = Path(name.removeprefix("local-dir:"))
    parts: list[object] = [*sorted(classifier.options.items())]
    if library == "file":
        parts += [sha256_of(file) for file in external_weights(path) if file not in _with_usual_weights(path)]
    elif library == "factory":
        parts += [(module, source.sha256) for module, source in sorted(sources.items())]
        parts += [list(_attributes(module)) for module in (classifier.module, classifier.features) if module]
        parts.append(tensors_digest(classifier.features) if classifier.features else None)
    elif path.is_absolute():
        files = (file for folder in model_folders(spec, path) for file in sorted(folder.iterdir()))
        parts += [
            _stated(file)
            for file in files
            if file.is_file() and any(fnmatch(file.name, x) for x in CONFIGURING)
        ]
    elif library == "hf" or name.startswith("hf-hub:"):
        parts.append(classifier.revision or name)
    return digest(*parts) if parts else ""


def _with_usual_weights(export: Path) -> list[Path]:
    return [export.with_name(export.name + end) for end in ("", ".data", "_data")]


def _contents(files: Iterable[Path]) -> str:
    return digest(*sorted(sha256_of(file) if file.is_file() else "" for file in files))


def _stated(file: Path) -> str:
    """What a file says, however its JSON is laid out."""
    if file.suffix != ".json":
        return sha256_of(file)
    stated = {key: value for key, value in read_json(file).items() if key not in OF_THE_SAVING}
    return digest(json.dumps(stated, sort_keys=True))


def _attributes(module: torch.nn.Module) -> Iterator[tuple[str, str]]:
    """The plain values that a factory has left in its layers, such as a threshold from a file of its own."""
    for layer in module.modules():
        if isinstance(layer, OnnxModule):
            yield "onnx", sha256(layer.stored().SerializeToString()).hexdigest()
            continue
        unsaved = {name: layer._buffers[name] for name in sorted(layer._non_persistent_buffers_set)}
        for name, value in (vars(layer) | unsaved).items():
            if text := _plain(value):
                yield name, text


def _plain(value: Any, depth: int = 3) -> str:
    """A text for a value that is the same in every process, or else nothing. A path says only where a file was."""
    if isinstance(value, torch.nn.Parameter) or not depth:
        return ""
    if (
        isinstance(value, torch.Tensor)
        and value.layout == torch.strided
        and not (value.is_meta or value.is_quantized)
    ):
        value = value.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return sha256(value.tobytes()).hexdigest()
    if isinstance(value, int | float | np.number) or (isinstance(value, str) and "/" not in value):
        return str(value)
    if type(value) in (list, tuple, dict):
        parts = value.values() if isinstance(value, dict) else value
        return " ".join(filter(None, (_plain(part, depth - 1) for part in parts)))
    return ""
