"""Puts a checkpoint's weights into an architecture, and changes in it what fine-tuning usually changes."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isqrt
from typing import Any

import torch

from gcc_ray.errors import ModelError
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.weights.checkpoints import Checkpoint, Weights
from gcc_ray.models.weights.matching import find_weights, mismatch

Size = tuple[int, int]

# Options that say where timm is to read weights from. No checkpoint gets a say in that.
NOT_OF_THE_NETWORK = {
    "pretrained",
    "pretrained_cfg",
    "pretrained_cfg_overlay",
    "checkpoint_path",
    "cache_dir",
}


@dataclass(frozen=True)
class Restored:
    """A module with its weights restored.

    - `size`: the image size that its position embeddings were trained at, if that is not the architecture's.
    - `grey`: whether it takes one channel.
    """

    module: torch.nn.Module
    notes: tuple[str, ...] = ()
    size: Size | None = None
    grey: bool = False


@dataclass(frozen=True)
class Restorer:
    """Restores one checkpoint. `key` and `activation` are the settings `weights_key` and `activation`."""

    checkpoint: Checkpoint
    key: str | None
    activation: str

    def fill(self, module: torch.nn.Module) -> tuple[str, ...]:
        """Loads the weights into a user's own module, whose layers are left as they are. Gives notes for the log."""
        weights, notes = self._find(module)
        self._load(module, weights)
        return notes

    def restore(self, build: Callable[[Size], torch.nn.Module], size: Size) -> Restored:
        """Builds a library's architecture with the classes, channels and size that the weights have, and loads them."""
        module = build(size)
        weights, notes = self._find(module)
        if trained := _trained_size(module, weights, size):
            module = build(trained)
        layers = [(name, layer) for name, layer in module.named_modules() if _has_matrix(layer)]
        notes += self._rename_head(weights, *layers[-1])
        first, classes, grey = layers[0][1].weight, len(layers[-1][1].weight), False
        for name, layer in layers:
            theirs, ours = weights.get(f"{name}.weight", layer.weight), layer.weight
            if ours is first and ours.shape[1] == 3 and theirs.shape == (len(ours), 1, *ours.shape[2:]):
                grey, layer.weight = True, torch.nn.Parameter(torch.empty(theirs.shape))
            elif len(ours) == classes != len(theirs) and theirs.shape[1:] == ours.shape[1:]:
                layer.weight = torch.nn.Parameter(torch.empty(theirs.shape))
                if layer.bias is not None:
                    layer.bias = torch.nn.Parameter(torch.empty(len(theirs)))
        if f"{layers[-1][0]}.bias" not in weights:
            layers[-1][1].bias = None
        self._load(module, weights)
        return Restored(module, notes, trained, grey)

    def stated(self) -> Overrides:
        """The preprocessing that timm's or torchvision's training script was told to validate with."""
        arguments = self.checkpoint.arguments | self.kwargs()

        def numbers(name: str) -> tuple[Any, ...]:
            value = arguments.get(name)
            values = tuple(value) if isinstance(value, list | tuple) else (value,)
            return values if all(isinstance(v, int | float) and v > -1 for v in values) else ()

        size = numbers("input_size")[-2:] or numbers("img_size") or numbers("val_crop_size")
        interpolation = arguments.get("interpolation")
        return Overrides(
            (int(size[0]), int(size[-1])) if size else None,
            next(map(int, numbers("val_resize_size")), None),
            interpolation if interpolation in ("nearest", "bilinear", "bicubic", "lanczos") else None,
            numbers("mean") or None,
            numbers("std") or None,
        )

    def kwargs(self) -> dict[str, Any]:
        """The options that timm's training script built the network with. Many leave no trace in the weights."""
        arguments = self.checkpoint.arguments
        options = {"global_pool": arguments.get("gp"), "bn_eps": arguments.get("bn_eps")}
        options = {name: value for name, value in options.items() if value is not None}
        for name, value in dict(arguments.get("model_kwargs") or {}).items():
            if name not in NOT_OF_THE_NETWORK:
                options[name] = value
        return options

    def _find(self, module: torch.nn.Module) -> tuple[Weights, tuple[str, ...]]:
        found = find_weights(self.checkpoint, module, self.key)
        if found.multi_label and self.activation == "auto":
            raise ModelError(
                "the checkpoint has a loss's pos_weight, so the model may have several labels for an image; "
                "say so with --activation sigmoid, or else give --activation softmax"
            )
        return found.weights, found.notes

    def _rename_head(self, weights: Weights, head: str, layer: Any) -> tuple[str, ...]:
        """Gives a fine-tuned head's weights the architecture's names.

        A checkpoint names only the layers that have weights, so only a head with one such layer is certain.
        """
        top = head.partition(".")[0]
        inside = {name: weights[name] for name in weights if name.startswith(f"{top}.")}
        matrices = [name.removesuffix(".weight") for name in inside if inside[name].ndim > 1]
        own = weights.get(f"{head}.weight")
        if own is not None and own.shape[1:] == layer.weight.shape[1:] and matrices[-1] == head:
            return ()
        if len(matrices) > 1:
            raise mismatch(
                self.checkpoint,
                f"its head has the layers {' and '.join(matrices)}, and no checkpoint records what runs between",
            )
        if not matrices or matrices[0] == head:
            return ()
        for name in [name for name in inside if name.startswith(f"{matrices[0]}.")]:
            weights[head + name.removeprefix(matrices[0])] = weights.pop(name)
        return (f"took {matrices[0]} as the whole head, with nothing but dropout around it",)

    def _load(self, module: torch.nn.Module, weights: Weights) -> None:
        own = module.state_dict()
        weights = {name: own[name] for name in own if name.endswith("num_batches_tracked")} | weights
        for name in own.keys() & weights.keys():
            if own[name].shape != weights[name].shape:
                shapes = f"{tuple(weights[name].shape)}, and the model's {tuple(own[name].shape)}"
                hint = ". For a transformer, --image-size decides that" if "pos" in name else ""
                raise mismatch(self.checkpoint, f"its {name} has the shape {shapes}{hint}")
        # The module's own hooks may know older names.
        missing, extra = module.load_state_dict(weights, strict=False)
        if missing or extra:
            causes = []
            if missing:
                causes.append(f"it lacks {len(missing)} of the model's tensors, such as {missing[0]}")
            if extra:
                causes.append(f"it has {len(extra)} tensors too many, such as {extra[0]}")
            raise mismatch(self.checkpoint, ", and ".join(causes))


def _has_matrix(layer: torch.nn.Module) -> bool:
    return isinstance(layer, torch.nn.Linear | torch.nn.Conv2d)


def _trained_size(module: torch.nn.Module, weights: Weights, size: Size) -> Size | None:
    """The image size that the weights were trained at, from their position embeddings.

    Those must be a square grid, flat or not, after a few other tokens.
    """
    for name, ours in module.state_dict().items():
        theirs = weights.get(name, ours)
        if "pos_embed" in name and theirs.shape != ours.shape and theirs.ndim == ours.ndim:
            sides = [(a, b) for a, b in zip(theirs.shape, ours.shape, strict=True) if a != b]
            if len(sides) == 1 and ours.ndim == 3:
                [(tokens, usual)] = sides
                cells = max(tokens - (usual - isqrt(usual) ** 2), 1)
                if isqrt(cells) ** 2 == cells:
                    sides = [(isqrt(cells), isqrt(usual))] * 2
            if len(sides) == 2:
                height, width = (side * new // old for side, (new, old) in zip(size, sides, strict=True))
                return height, width
    return None
