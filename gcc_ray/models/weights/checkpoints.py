"""Reads the tensors in a checkpoint, and runs none of its code."""

import pickle
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from safetensors.torch import load_file

from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.loaders.file_kinds import CUT_OFF, Kind, kind_of

Weights = dict[str, torch.Tensor]


@dataclass(frozen=True)
class Checkpoint:
    """What a checkpoint file holds.

    - `groups`: its dicts of tensors, by their paths within the file.
    - `arguments`: those of the training script that wrote it.
    """

    path: Path
    groups: dict[str, Weights]
    arguments: dict[str, Any]


def read_checkpoint(path: Path) -> Checkpoint:
    kind = kind_of(path)
    if kind not in (Kind.CHECKPOINT, Kind.SAFETENSORS):
        raise ModelError(
            f"{path} is {kind}, which holds its own architecture; give it as --model, not --weights"
        )
    try:
        # Torch's own safe mode refuses a whole file for one Namespace in it. This unpickler is stricter.
        content: Any = (
            load_file(path)
            if kind == Kind.SAFETENSORS
            else torch.load(path, "cpu", _PICKLE, weights_only=False)
        )
    except Exception as error:
        raise ModelError(f"{path} {CUT_OFF} ({one_line(error):.100})") from None
    dicts = dict(_dicts(content, "", set()))
    modules = tuple(where for where, found in dicts.items() if "_modules" in found)
    tensors = {
        where: {str(key): value for key, value in found.items() if isinstance(value, torch.Tensor)}
        for where, found in dicts.items()
        if not where.startswith(modules)
    }
    groups = {where: weights for where, weights in tensors.items() if weights}
    # A pickled loss may lie beside a state dict, whose names have dots.
    if modules and not any("." in name for weights in groups.values() for name in weights):
        raise ModelError(
            f"{path} is a whole pickled model, and loading one would run its code; save its weights with "
            "torch.save(model.state_dict(), ...), or load it yourself in a module:factory"
        )
    if not groups:
        raise ModelError(f"{path} holds no plain tensors")
    if any(".lora_A." in name for weights in groups.values() for name in weights):
        raise ModelError(
            f"{path} holds a LoRA adapter's tensors; give the adapter's folder as --model, or merge it first"
        )
    return Checkpoint(path, groups, dicts.get("args.", {}))


def _dicts(value: Any, where: str, seen: set[int]) -> Iterator[tuple[str, dict[Any, Any]]]:
    """Yields every dict within a value, with its path.

    A list counts as a dict by position, and every path but the top's ends in a dot.
    """
    if isinstance(value, dict | list | tuple) and id(value) not in seen:
        seen.add(id(value))
        found = value if isinstance(value, dict) else dict(enumerate(value))
        yield where, found
        for key, inner in found.items():
            yield from _dicts(inner, f"{where}{key}.", seen)


class _Inert(dict[Any, Any]):
    """Stands in for every class and function that a file names. It keeps what it is given, and does nothing."""

    def __init__(self, *_: object, **__: object) -> None:
        super().__init__()

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)

    def __call__(self, *_: object, **__: object) -> "_Inert":
        return _Inert()

    def __setstate__(self, state: object) -> None:
        self.update(state if isinstance(state, dict) else {})

    def append(self, item: object) -> None:
        self[len(self)] = item

    def extend(self, items: list[object]) -> None:
        for item in items:
            self.append(item)

    add = append


def _tensor(storage: Any, offset: Any, size: Any, stride: Any, *_: object) -> torch.Tensor:
    """A view of a storage that torch has read. Its bounds are checked."""
    return torch.empty(0, dtype=storage.dtype).set_(storage.untyped()).as_strided(size, stride, offset)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """Gives a safe function for rebuilding tensors, or a harmless stand-in for anything else that the file names.

        Each function is made anew, so that a file can change nothing that lasts.
        """
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda *arguments: _tensor(*arguments)
        if module == "torch._utils" and name.startswith("_rebuild_parameter"):
            return lambda tensor, *_: tensor
        if (module, name) == ("torch._tensor", "_rebuild_from_type_v2"):
            return lambda rebuild, _, arguments, __: rebuild(*arguments)
        return _Inert


_PICKLE = SimpleNamespace(
    __name__="pickle", Unpickler=_Unpickler, load=lambda file, **options: _Unpickler(file, **options).load()
)
