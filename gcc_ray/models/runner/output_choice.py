"""Takes a model's scores out of whatever it returns."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import torch

from gcc_ray.errors import ModelError

# The names of outputs that plainly hold scores or vectors. The surest come first.
SCORES = "logits?", r"prob(s|ability|abilities)?|scores?|predictions?|softmax"
VECTORS = "image_embeds", "pooler_output", "embeddings?|features?"
# An output that is narrower than this is more likely a head's scores than a backbone's features.
FEWEST_FEATURES = 128
AS_A_MODEL = "to serve any outputs, have a factory return a gcc_ray.Model"


class NotScoresError(ModelError):
    """No one of a model's outputs is plainly its scores or its vectors."""


@dataclass
class OutputChoice:
    """Picks the output to serve, of a model that has several.

    - `asked`: the name or the position that the user gave. Without one, it picks the obvious output.
    - `classes`: the number of classes, if the labels say.
    - `vectors`: whether it looks for vectors, and not for scores.
    - `key`: the output that it picked at the first call.
    - `several`: whether it had others to pick from.
    """

    asked: str | None = None
    classes: int | None = None
    vectors: bool = False
    key: Any = None
    several: bool = False

    def __call__(self, output: Any, images: int) -> torch.Tensor:
        """Gives the chosen output as a tensor (images, classes)."""
        if (rows := _rows(output := self.picked(output, images), images)) is None:
            raise NotScoresError(
                f"the model must return floats of the shape ({images}, classes), not {_described(output)}; {AS_A_MODEL}"
            )
        return rows

    def picked(self, output: Any, images: int) -> Any:
        if isinstance(output, torch.Tensor):
            return output
        if self.key not in (outputs := _named(output)):
            self.key = self._choose(outputs, images)
            self.several = sum(isinstance(each, torch.Tensor) for _, each in _leaves(output)) > 1
        return outputs[self.key]

    def _choose(self, outputs: dict[Any, Any], images: int) -> Any:
        listed = ", ".join(f"{key}: {_described(value)}" for key, value in outputs.items())
        if self.asked is not None:
            places = {str(at): key for at, key in enumerate(outputs)} | {str(key): key for key in outputs}
            if self.asked not in places:
                raise ModelError(f"--model-output is {self.asked!r}, and the model's outputs are {listed}")
            return places[self.asked]
        rows = {key: found for key, value in outputs.items() if (found := _rows(value, images)) is not None}
        names = VECTORS if self.vectors else SCORES
        ways = [
            list(outputs),
            list(rows),
            *([k for k in rows if re.fullmatch(n, str(k), re.I)] for n in names),
        ]
        if not self.vectors:
            ways.append(self._as_wide_as_its_classes({key: rows[key].shape[1] for key in rows}))
            pairs = ((a, b) for a in rows for b in rows if a != b and rows[a].shape == rows[b].shape)
            ways.append([a for a, b in pairs if torch.allclose(rows[a].softmax(1), rows[b], rtol=1e-3)])
        for keys in ways:
            if len(keys) == 1:
                return keys[0]
        raise NotScoresError(
            f"the model has several outputs ({listed}); choose one with --model-output, or {AS_A_MODEL}"
        )

    def _as_wide_as_its_classes(self, widths: dict[Any, int]) -> list[Any]:
        """The outputs that have one score for each class.

        Without labels the classes are ImageNet's, unless a narrow output may be a head on top of those.
        """
        if not self.classes and min(widths.values(), default=0) < FEWEST_FEATURES:
            return []
        return [key for key in widths if widths[key] == (self.classes or 1000)]


def named_tensors(output: Any) -> dict[str, torch.Tensor]:
    """All tensors in what a model returns.

    One without a name is `output`, or `output_0` and so on. A nested one's name is its path, as in `heads.quality`.
    """
    tensors = {}
    for path, value in _leaves(output):
        first, *rest = path or ("output",)
        name = ".".join(map(str, [f"output_{first}" if isinstance(first, int) else first, *rest]))
        if not isinstance(value, torch.Tensor):
            raise ModelError(f"the model must return only tensors, and {name} is a {_described(value)}")
        tensors[name] = value
    if not tensors:
        raise ModelError(
            f"the model must return a tensor, or a tuple or dict of them, not {_described(output)}"
        )
    return tensors


def _leaves(output: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Yields the values in nested dicts, tuples, lists and dataclasses, each after its keys. None is no value."""
    if isinstance(output, Mapping | tuple | list):
        parts = _named(output)
    elif is_dataclass(output):
        parts = {field.name: getattr(output, field.name) for field in fields(output)}
    else:
        if output is not None:
            yield path, output
        return
    for key, part in parts.items():
        yield from _leaves(part, (*path, key))


def _named(output: Any) -> dict[Any, Any]:
    if isinstance(output, Mapping):
        return dict(output)
    if isinstance(output, tuple | list):
        return dict(zip(getattr(output, "_fields", range(len(output))), output, strict=True))
    return {"logits": getattr(output, "logits", output)}


def _rows(output: object, images: int) -> torch.Tensor | None:
    if isinstance(output, torch.Tensor) and output.is_floating_point():
        squeezed = images == 1 and output.ndim < 2
        if squeezed or (output.shape[:1] == (images,) and sum(side > 1 for side in output.shape[1:]) <= 1):
            return output.reshape(images, -1)
    return None


def _described(output: object) -> str:
    if isinstance(output, torch.Tensor):
        return f"{str(output.dtype).removeprefix('torch.')} {tuple(output.shape)}"
    return type(output).__name__
