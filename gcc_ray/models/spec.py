"""Which model is meant, and how it is to be run. It is plain data, and needs no torch."""

import ast
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from gcc_ray.config.settings import Settings
from gcc_ray.errors import ModelError
from gcc_ray.models.loaders.factory_sources import Sources
from gcc_ray.models.loaders.file_kinds import read_json
from gcc_ray.models.overrides import Overrides

SUFFIXES = ".onnx", ".pt", ".pt2", ".pth", ".ts", ".ckpt", ".safetensors", ".torchscript"
# One of these makes a folder a model's.
FOLDERS = "config.json", "adapter_config.json"


@dataclass(frozen=True)
class ModelSpec:
    """A model's name, files and options. Most fields are the settings of their names.

    - `folder`: where relative paths and a factory's module are looked for.
    - `options`, `output`: the settings `model_kwargs` and `model_output`.
    - `revision`: the commit to load of a model from the hub, or None for the newest.
    - `snapshot`: a folder with copies of its files, each under its original path, which are read in their place.
    - `sources`: the recorded modules of a factory, which are imported in place of their files.
    """

    name: str
    weights: Path | None = None
    labels: Path | tuple[str, ...] | None = None
    precision: str = "float32"
    folder: Path = field(default_factory=Path.cwd)
    weights_key: str | None = None
    activation: str = "auto"
    overrides: Overrides = field(default_factory=Overrides)
    vectors: bool = False
    template: str = Settings.model_fields["template"].default
    options: tuple[str, ...] = ()
    output: str | None = None
    runtime: str = "torch"
    revision: str | None = None
    snapshot: Path | None = field(default=None, repr=False)
    sources: Sources = field(default_factory=dict, repr=False, hash=False)

    @classmethod
    def of(cls, settings: Settings) -> Self:
        overrides = Overrides(
            settings.image_size,
            settings.resize,
            settings.interpolation,
            settings.mean,
            settings.std,
            settings.bgr or None,
            settings.default_preprocessing,
        )
        return cls(
            settings.model,
            weights=settings.weights,
            labels=settings.labels,
            precision=settings.precision,
            weights_key=settings.weights_key,
            activation=settings.activation,
            overrides=overrides,
            vectors=settings.vectors,
            template=settings.template,
            options=settings.model_kwargs,
            output=settings.model_output,
            runtime=settings.runtime,
        )

    def path(self, given: str | Path) -> Path:
        path = self.folder / Path(given).expanduser()
        if self.snapshot and (copy := self.snapshot / os.path.relpath(path, "/")).exists():
            return copy
        return path

    @property
    def is_factory(self) -> bool:
        return self.library()[0] == "factory"

    @property
    def found_labels(self) -> Path | tuple[str, ...] | None:
        return self.path(self.labels) if isinstance(self.labels, Path) else self.labels

    @property
    def kwargs(self) -> dict[str, Any]:
        return {name: _value(text) for name, _, text in (option.partition("=") for option in self.options)}

    def library(self) -> tuple[str, str]:
        """The library that loads the model, and the model's name in it."""
        name, path = self.name, self.path(self.name)
        prefix, _, rest = name.partition(":")
        if path.is_file():
            return "file", str(path)
        if any((path / file).is_file() for file in FOLDERS):
            return _folder(name, path)
        if prefix in ("torchvision", "hf", "timm"):
            return prefix, str(self.path(rest)) if prefix == "hf" and self.path(rest).is_dir() else rest
        if prefix in ("hf-hub", "local-dir"):
            return "timm", f"{prefix}:{self.path(rest)}" if prefix == "local-dir" else name
        if rest:
            return "factory", name
        if name.startswith(("/", ".", "~")) or path.suffix in SUFFIXES or ("/" in name and path.is_dir()):
            if path.is_dir() and (export := _export_in(path)):
                return "file", str(export)
            raise ModelError(f"{path} has no config.json" if path.is_dir() else f"there is no {path}")
        return ("hf", name) if "/" in name.removeprefix("timm/") else ("timm", name.removeprefix("timm/"))


def _folder(name: str, path: Path) -> tuple[str, str]:
    if "/" not in name:
        import timm

        if timm.is_model(name):
            raise ModelError(f"that is both a folder here and a model of timm's; say ./{name} or timm:{name}")
    has_weights = any(file.suffix in (".safetensors", ".bin", ".pth") for file in path.iterdir())
    if not has_weights and (export := _export_in(path)):
        return "file", str(export)
    config = read_json(path / "config.json")
    by_timm = "architecture" in config and "model_type" not in config
    return ("timm", f"local-dir:{path}") if by_timm else ("hf", str(path))


def _export_in(folder: Path) -> Path | None:
    """The exported model in a folder, if there is one. Other precisions often lie beside a `model.onnx`."""
    files = sorted(folder.glob("*.onnx")) or sorted(folder.glob("*/*.onnx"))
    files = [file for file in files if file.name == "model.onnx"] or files
    if len(files) > 1:
        raise ModelError(
            f"it holds {' and '.join(str(file.relative_to(folder)) for file in files)}; name one"
        )
    return files[0] if files else None


def _value(text: str) -> Any:
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(text.lower(), text))
    except (ValueError, SyntaxError):
        return text
