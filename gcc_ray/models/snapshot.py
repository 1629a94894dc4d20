"""Which files make up a model, and a record of their contents at one moment. It needs no torch."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatch
from hashlib import file_digest
from pathlib import Path
from typing import Any

from gcc_ray.errors import ModelError
from gcc_ray.models.loaders.file_kinds import Kind, kind_of, read_json
from gcc_ray.models.spec import ModelSpec
from gcc_ray.text import digest

# What training leaves in a model's folder, and the weights for other frameworks. No loader reads them.
NOT_OF_THE_MODEL = ".*", "optimizer.*", "scheduler.*", "rng_state*", "events.out.*", "*.h5", "*.msgpack"
# The files beside an export that may state its labels and its preprocessing.
SIDECARS = "config.json", "preprocessor_config.json", "processor_config.json"
# The folder that exporters make inside a model's own. Above any other, a configuration may be another model's.
EXPORTERS_FOLDER = "onnx"
ADAPTER = "adapter_config.json"


@dataclass(frozen=True)
class File:
    """A file's absolute path where the service was started, its bytes, and their SHA-256."""

    path: Path
    size: int
    sha256: str


@dataclass(frozen=True)
class Snapshot:
    """The files of a model and of its twin, as they were when they were read.

    - `shelf`: names the service that keeps them.
    - `missing`: why some could not be read, if so. Each worker then looks for those on its own node.
    - `of_a_factory`: whether a factory is among the models. It may read other files too.
    """

    shelf: str
    files: tuple[File, ...] = ()
    missing: str | None = None
    of_a_factory: bool = False

    @classmethod
    def of(cls, shelf: str, specs: Iterable[ModelSpec]) -> "Snapshot":
        files, missing, of_a_factory = {}, None, False
        for spec in specs:
            try:
                for path in map(Path, map(os.path.abspath, files_of(spec))):
                    if path.is_file():
                        files[path] = File(path, path.stat().st_size, sha256_of(path))
                    else:
                        missing = f"there is no file {path}"
                of_a_factory |= spec.is_factory
            except (ModelError, OSError) as error:
                missing = str(error)
        return cls(shelf, tuple(files.values()), missing, of_a_factory)

    @property
    def name(self) -> str:
        return digest(*self.files)


def files_of(spec: ModelSpec) -> Iterator[Path]:
    """The files that loading a model reads, other than a factory's own and those from a hub."""
    yield from (spec.path(given) for given in (spec.weights, spec.labels) if isinstance(given, Path))
    library, name = spec.library()
    path = Path(name.removeprefix("local-dir:"))
    if library == "file":
        yield from (path, *external_weights(path))
        beside = (folder / name for folder in folders_beside(path) for name in SIDECARS)
        yield from filter(Path.is_file, beside)
    elif path.is_absolute():
        for folder in model_folders(spec, path):
            files = (file for file in sorted(folder.iterdir()) if file.is_file())
            yield from (file for file in files if not any(fnmatch(file.name, x) for x in NOT_OF_THE_MODEL))


def model_folders(spec: ModelSpec, folder: Path) -> list[Path]:
    """A model's folder, and that of its base if it is an adapter on a local one."""
    base = read_json(folder / ADAPTER).get("base_model_name_or_path")
    return [folder, spec.path(base)] if base and spec.path(base).is_dir() else [folder]


def folders_beside(export: Path) -> list[Path]:
    """The folders whose configuration may describe an export, from the nearest."""
    folder = export.absolute().parent
    return [folder, folder.parent] if folder.name.lower() == EXPORTERS_FOLDER else [folder]


def external_weights(export: Path) -> list[Path]:
    """The files beside an ONNX model in which it keeps weights. Its loader says what is wrong with a damaged one."""
    try:
        if kind_of(export) != Kind.ONNX:
            return []
    except ModelError:
        return []
    try:
        import onnx
        from google.protobuf.message import DecodeError
    except ImportError:
        raise ModelError(f"reading {export} needs gcc-ray's 'onnx' extra") from None
    try:
        graph = onnx.load(export, "protobuf", load_external_data=False).graph
    except DecodeError:
        return []
    names = {
        entry.value for tensor in _tensors(graph) for entry in tensor.external_data if entry.key == "location"
    }
    # ONNX Runtime refuses any that lies outside the model's folder.
    return [
        export.parent / name
        for name in sorted(names)
        if not (Path(name).is_absolute() or ".." in Path(name).parts)
    ]


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return file_digest(file, "sha256").hexdigest()


def _tensors(graph: Any) -> Iterator[Any]:
    yield from graph.initializer
    for attribute in (attribute for node in graph.node for attribute in node.attribute):
        yield from (attribute.t, *attribute.tensors)
        for inner in attribute.g, *attribute.graphs:
            yield from _tensors(inner)
