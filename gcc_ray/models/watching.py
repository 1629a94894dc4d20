"""Has a PyTorch model call a check as it runs, without changing the model."""

import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, Protocol

import torch
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.overrides import TorchFunctionMode

from gcc_ray.interruption import CURRENT_CHECK, Check, reaction

Watch = Callable[[Check], AbstractContextManager[object]]
# Checks between layers suffice if the mean wait for one is at most this share of a call.
PROMPT = 0.1
# Marks that are put in a device's queue during one call. At most two stretches between them are queued.
MARKS = 32


class Mark(Protocol):
    """A place in a device's queue, such as a `torch.cuda.Event`."""

    def synchronize(self) -> None: ...


@contextmanager
def between_layers(check: Check) -> Iterator[None]:
    """A global hook, since hooks on the modules would turn off the fused paths of PyTorch's transformers."""

    def hook(*_: object) -> None:
        if not torch.compiler.is_compiling():  # A check would break the graph in two.
            check()

    token = CURRENT_CHECK.set(check)
    try:
        with register_module_forward_pre_hook(hook):
            yield
    finally:
        CURRENT_CHECK.reset(token)


@contextmanager
def between_operations(check: Check) -> Iterator[None]:
    """For a module that does its work with functions. It is dearer, so it is the second choice."""

    class Checking(TorchFunctionMode):
        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            check()
            return function(*args, **(kwargs or {}))

    with between_layers(check), Checking():
        yield


def unwatched(check: Check) -> AbstractContextManager[object]:
    return nullcontext()


def choose_watch(run: Callable[[], object], wait: Callable[[], None]) -> tuple[Watch, int]:
    """The cheapest way to have `run` checked often, and how many checks that makes.

    `wait` waits for the device, so that the checks are timed by its work and not by the queueing of it.
    """

    def attempt(watch: Watch) -> tuple[float, int]:
        checks = 0

        def watched(note: Check) -> None:
            def check() -> None:
                nonlocal checks
                checks += 1
                wait()
                note()

            with watch(check):
                run()

        # The better of two, since a pause of the machine looks like a long layer.
        first = reaction(watched)
        return (first, checks) if first <= PROMPT else (min(first, reaction(watched)), checks // 2)

    choice: tuple[float, Watch, int] = 0.4, unwatched, 0
    # Compiled code that notices a watch would be compiled anew, for every call.
    compiled = "torch._dynamo" in sys.modules
    with torch.compiler.set_stance("fail_on_recompile") if compiled else nullcontext():
        for watch in between_layers, between_operations:
            with suppress(Exception):
                if choice[0] > PROMPT and (found := attempt(watch))[0] < 0.8 * choice[0]:
                    choice = found[0], watch, found[1]
    return choice[1:]


def in_step(check: Check, mark: Callable[[], Mark], checks: int) -> Check:
    """For a device that queues work: holds the caller back, so that little is left to run after a drop.

    `mark` puts a mark in the queue, and a call makes about so many `checks`.
    """
    marks: deque[Mark] = deque()
    stride, count = max(checks // MARKS, 1), 0

    def paced() -> None:
        nonlocal count
        if (count := count + 1) % stride == 0:
            marks.append(mark())
            if len(marks) > 1:  # The device still has the last stretch to run, so it never falls idle.
                marks.popleft().synchronize()
        check()

    return paced
