"""Finds a model's weights in a checkpoint, by the names that its architecture asks for."""

import re
from collections import Counter
from dataclasses import dataclass

import torch

from gcc_ray.errors import ModelError
from gcc_ray.models.weights.checkpoints import Checkpoint, Weights

# What torch's wrappers put into a name, at any depth.
WRAPPERS = re.compile(r"\b(_orig_mod|_checkpoint_wrapped_module|_fsdp_wrapped_module)\.")
AVERAGED = re.compile(r"(?<![a-z])(ema|swa|averaged?|shadow)(?![a-z])", re.IGNORECASE)
# Where a checkpoint keeps its main weights, beside an older or a better copy.
CONVENTIONAL = re.compile(r"(state_dict_ema|state_dict|model_state_dict|model)\.")
# A wrapper that has one of these changes the network's inputs or outputs.
TRANSFORM_TENSORS = re.compile(r"(.*[._])?(temperature|scale|mean|std)")


@dataclass(frozen=True)
class Found:
    """The weights that were found in a checkpoint, under the architecture's names where those match."""

    weights: Weights
    notes: tuple[str, ...]
    multi_label: bool = False


def find_weights(checkpoint: Checkpoint, module: torch.nn.Module, key: str | None) -> Found:
    """Finds the tensors for a module in a checkpoint. `key` is the setting `weights_key`."""
    names = _own_names(module)
    groups = {
        where: {WRAPPERS.sub("", name): tensor for name, tensor in weights.items()}
        for where, weights in checkpoint.groups.items()
    }
    counts = Counter(
        (where, name[:at])
        for where, weights in groups.items()
        for name in weights
        for at in (0, *(dot.end() for dot in re.finditer(r"\.", name)))
        if name[at:] in names and not name.endswith("num_batches_tracked")
    )
    if not counts:
        some = next(iter(max(groups.values(), key=lambda weights: len(weights))))
        raise mismatch(
            checkpoint, f"no name in it, such as {some}, is one of the model's, such as {next(iter(names))}"
        )

    def under(place: tuple[str, str]) -> Weights:
        where, prefix = place
        return {name.removeprefix(prefix): t for name, t in groups[where].items() if name.startswith(prefix)}

    whole = {"".join(place): place for place, count in counts.items() if count == max(counts.values())}
    if key:
        chosen = {
            path: place for path, place in whole.items() if (path or ".").startswith(f"{key.rstrip('.')}.")
        }
        if not chosen:
            raise ModelError(f"--weights-key must be one of {_listed(whole)}, not {key!r}")
    else:
        chosen = {path: place for path, place in whole.items() if AVERAGED.search(path)} or whole
    if not all(_same(under(place), under(next(iter(chosen.values())))) for place in chosen.values()):
        usual = {path: place for path, place in chosen.items() if CONVENTIONAL.match(path)}
        if len(usual) != 1:
            raise ModelError(
                f"{checkpoint.path} holds several sets of weights for this model: {_listed(chosen)}; "
                "choose one with --weights-key"
            )
        chosen = usual
    path, (where, prefix) = next(iter(chosen.items()))

    # Beside the network's own, a wrapper keeps other tensors: a loss's weights, or layers of its own.
    tops = {name.partition(".")[0] for name in names}
    taken = [
        other
        for (group, other), count in counts.items()
        if group == where and 2 * count > counts[where, prefix]
    ]
    own = {name: tensor for name, tensor in under((where, prefix)).items() if name.partition(".")[0] in tops}
    beside = {
        name: tensor
        for name, tensor in groups[where].items()
        if not any(name.startswith(p) and name[len(p) :].partition(".")[0] in tops for p in taken)
    }
    layers = [
        name
        for name, tensor in beside.items()
        if tensor.is_floating_point()
        and (tensor.ndim > 1 or TRANSFORM_TENSORS.fullmatch(name))
        and not AVERAGED.search(name)
    ]
    if layers and not key:
        raise mismatch(
            checkpoint,
            f"it also has {layers[0]}, for which the model has no place. If that plays no part in the answers, "
            f"say so with --weights-key {path.rstrip('.') or '.'}",
        )
    if not key and not AVERAGED.search(path) and (averaged := _averaged_parameters(groups, module, names)):
        path, own = averaged[0], own | averaged[1]
    kind = "the averaged (EMA or SWA) weights" if AVERAGED.search(path) else "the weights"
    notes = (f"took {kind} under {path.rstrip('.')!r}",) if path else ()
    multi_label = any(
        name.endswith("pos_weight") and tensor.ndim > 0 and len(tensor) > 1 for name, tensor in beside.items()
    )
    return Found({names.get(name, name): tensor for name, tensor in own.items()}, notes, multi_label)


def mismatch(checkpoint: Checkpoint, cause: str) -> ModelError:
    named = checkpoint.arguments.get("model")
    hint = f", which it says is {named}" if isinstance(named, str) else ""
    return ModelError(
        f"the weights in {checkpoint.path} are not this architecture's: {cause}. Give as --model the one that "
        f"was trained{hint}, or build it in a factory, as docs/own-model.md shows"
    )


def _own_names(module: torch.nn.Module) -> dict[str, str]:
    """Maps each tensor's name without the module's own wrappers to its name with them."""
    names = {WRAPPERS.sub("", name): name for name in module.state_dict()}
    if not names:
        raise ModelError("the model has no weights for --weights to replace")
    if isinstance(module, torch.nn.DataParallel):
        return {name.removeprefix("module."): real for name, real in names.items()}
    return names


def _averaged_parameters(
    groups: dict[str, Weights], module: torch.nn.Module, names: dict[str, str]
) -> tuple[str, Weights] | None:
    """Finds a moving average of the parameters alone, which some libraries keep by name or in a list."""
    plain = {real: name for name, real in names.items()}
    shapes = {plain[name]: parameter.ndim for name, parameter in module.named_parameters()}
    for where, weights in groups.items():
        if not AVERAGED.search(where):
            continue
        ends = {name: weights[key] for key in weights for name in shapes if f".{key}".endswith(f".{name}")}
        if len(ends) == len(shapes):
            return where, ends
        if "0" in weights and [tensor.ndim for tensor in weights.values()] == list(shapes.values()):
            return where, dict(zip(shapes, weights.values(), strict=True))
    return None


def _same(one: Weights, other: Weights) -> bool:
    return all(torch.equal(one[name], other[name]) for name in one.keys() & other.keys())


def _listed(paths: dict[str, tuple[str, str]]) -> str:
    return ", ".join(path.rstrip(".") or "." for path in paths)
