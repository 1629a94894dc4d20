"""Has a PyTorch model call a check a few times as it runs, and leaves the model as it was."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.overrides import TorchFunctionMode

from gcc_ray.codes.base import Array
from gcc_ray.errors import one_line
from gcc_ray.models.runner.interruption import UNINTERRUPTIBLE, Check, mean_wait

# Takes a check, and gives a context within which the model calls it. The check's argument says where the model is.
Watch = Callable[[Callable[..., None]], AbstractContextManager[object]]
# Checks suffice if the mean wait for one is at most this share of a call. Four even stretches give 0.125.
MAX_CHECK_DELAY = 0.15
# Into how many stretches the checks cut a call that takes at least so many seconds.
STRETCHES = {0.04: 16, 0.004: 8, 0: 4}
# A model that calls its layers no more often than this is checked at each.
FEW_LAYERS = 20
# A call that is quicker than this many seconds is timed four times, and any other twice.
QUICK = 0.04
# A call that is quicker than this many seconds ends before its cancellation could arrive.
MIN_CANCELLABLE = 0.0005
# Layers that lose their fused paths while their operations are watched.
FUSED = torch.nn.TransformerEncoderLayer, torch.nn.MultiheadAttention


class CheckTimes(NamedTuple):
    """A timed call: where its n checks were, and the n + 1 stretches of seconds around them."""

    places: list[Any]
    stretches: Array


@contextmanager
def before_layers(layers: Sequence[torch.nn.Module], check: Callable[..., None]) -> Iterator[None]:
    """Calls the check before each of these layers.

    It wraps their methods, since a hook would turn off the fused paths of PyTorch's transformers.
    """

    def checked(layer: torch.nn.Module, method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if not torch.compiler.is_compiling():  # A check would break the graph in two.
            check(layer)
        return method(*args, **kwargs)

    wrapped = []
    for layer in layers:
        name = "_compiled_call_impl" if _compiled_in_place(layer) else "forward"
        method = getattr(layer, name)
        wrapped.append((vars(layer), name, vars(layer).get(name)))
        vars(layer)[name] = partial(checked, layer, method)
    try:
        yield
    finally:
        for attributes, name, own in wrapped:
            if own:
                attributes[name] = own
            else:
                del attributes[name]


def before_any_layer(check: Check) -> AbstractContextManager[object]:
    """Calls the check before every layer, by a global hook.

    It costs more, and serves layers that cannot be wrapped or are not listed.
    """

    def hook(*_: object) -> None:
        if not torch.compiler.is_compiling():
            check()

    return register_module_forward_pre_hook(hook)


@contextmanager
def before_operations(check: Check) -> Iterator[None]:
    """Calls the check before each operation, for a module that works with functions. It is the costliest way."""

    class Checking(TorchFunctionMode):
        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            check()
            return function(*args, **(kwargs or {}))

    with before_any_layer(check), Checking():
        yield


class Watching(NamedTuple):
    """How a model is checked as it runs. By default it never is.

    - `watch`: has the model call a check.
    - `checks`: how often it does in one call.
    - `failure`: why a way to watch it could not be used, if one could not.
    """

    watch: Watch = partial(before_layers, ())
    checks: int = 0
    failure: str | None = None


def choose_watch(model: torch.nn.Module, run: Callable[[], object], wait: Callable[[], None]) -> Watching:
    """Finds the cheapest way to have the model checked often enough in `run`.

    `wait` waits for the device, so that the checks are timed by its work and not by the queueing of it.
    """
    chosen, failure = Watching(), None
    delay, seen = UNINTERRUPTIBLE, 0
    fused = any(isinstance(layer, FUSED) for layer in model.modules())
    dearer: list[Watch] = [before_any_layer] if fused else [before_any_layer, before_operations]
    # Compiled code that notices a watch would be compiled anew, for every call.
    compiled = "torch._dynamo" in sys.modules
    with torch.compiler.set_stance("fail_on_recompile") if compiled else nullcontext():
        try:
            # The model's own start is the call's, and needs no check.
            line = _timeline(partial(before_layers, _layers(model)[1:]), run, wait)
        except Exception as error:  # The model is the user's own code.
            failure = one_line(error)
        else:
            layers = _spread_out(line)
            delay, seen = min(mean_wait(line.stretches), delay), len(line.places)
            chosen = Watching(partial(before_layers, layers), sum(map(line.places.count, layers)))
            if line.stretches.sum() <= MIN_CANCELLABLE:
                return chosen
        for watch in dearer:
            if delay <= MAX_CHECK_DELAY:
                break
            try:
                line = _timeline(watch, run, wait, seen)
            except Exception as error:
                failure = failure or one_line(error)
                continue
            if len(line.places) > seen:
                seen = len(line.places)
                if mean_wait(line.stretches) < 0.8 * delay:
                    chosen, delay = Watching(watch, seen), mean_wait(line.stretches)
    return chosen._replace(failure=failure)


def _compiled_in_place(layer: torch.nn.Module) -> bool:
    return bool(getattr(layer, "_compiled_call_impl", None))


def _layers(model: torch.nn.Module) -> list[torch.nn.Module]:
    """The model and those of its parts that Python calls: not those within compiled or scripted ones."""
    closed = _compiled_in_place(model) or isinstance(model, torch.jit.ScriptModule)
    children = [] if closed or "_orig_mod" in model._modules else model.children()
    return list({id(layer): layer for layer in [model, *(x for c in children for x in _layers(c))]}.values())


def _timeline(
    watch: Watch, run: Callable[[], object], wait: Callable[[], None], known: int = 2
) -> CheckTimes:
    """Times the stretches between checks.

    Each counts at its shortest, since a pause of the machine looks like a long layer. A run that has no more checks
    than are `known` to be too few is not repeated.
    """

    def once() -> CheckTimes:
        places: list[object] = []
        moments: list[float] = []

        def note(place: object = None) -> None:
            wait()
            places.append(place)
            moments.append(perf_counter())

        with watch(note):
            moments.append(perf_counter())
            run()
            return CheckTimes(places, np.diff([*moments, perf_counter()]))

    line = once()
    if len(line.places) <= known:
        return line
    for _ in range(3 if line.stretches.sum() < QUICK else 1):
        if len((again := once()).places) == len(line.places):
            line = CheckTimes(line.places, np.minimum(line.stretches, again.stretches))
    return line


def _spread_out(line: CheckTimes) -> list[torch.nn.Module]:
    """Picks the layers whose starts are spread most evenly over a call.

    One that is called often is less likely to be picked.
    """
    calls, seconds = Counter(map(id, line.places)), line.stretches.sum()
    chosen = line.places
    if len(chosen) > FEW_LAYERS:
        count = next(count for least, count in STRETCHES.items() if seconds >= least)
        starts = line.stretches.cumsum()[:-1] / seconds * count
        penalties = np.array([0.5 if calls[id(layer)] > 1 else 0 for layer in line.places])
        chosen = [line.places[(np.abs(starts - at) + penalties).argmin()] for at in range(1, count)]
    return list({id(layer): layer for layer in chosen}.values())
