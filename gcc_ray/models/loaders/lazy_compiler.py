"""Imports timm and torchvision without torch's compiler, which would take a fifth of every worker's start.

Each of the two asks for it once as it is imported: torchvision for `roi_align`, and timm for one decorator.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from inspect import isfunction
from types import ModuleType
from typing import Any

import torch

UTILS = "torch._dynamo.utils"


class _LazyUtils(ModuleType):
    """Stands in for torch's module `_dynamo.utils`, and imports the real one as soon as it is needed."""

    def is_compile_supported(self, device_type: str) -> Any:
        return self.__getattr__("is_compile_supported")(device_type)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self.withdraw()
        return getattr(import_module(UTILS), name)

    def withdraw(self) -> None:
        if sys.modules.get(UTILS) is self:
            del sys.modules[UTILS]


@contextmanager
def lazy_compiler() -> Iterator[None]:
    """Has the libraries that are imported in the block load torch's compiler only when they first use it."""
    try:
        from torch._compile import _disable_dynamo
    except ImportError:  # The compiler is then imported at once, which only takes longer.
        yield
        return
    sys.modules.setdefault(UTILS, utils := _LazyUtils(UTILS))
    disable = torch.compiler.disable

    def disable_lazily(*args: Any, **kwargs: Any) -> Any:
        """Does `torch.compiler.disable` by torch's own lazy form, which takes only a bare function."""
        bare = len(args) == 1 and isfunction(args[0]) and not kwargs
        return (_disable_dynamo if bare else disable)(*args, **kwargs)

    torch.compiler.disable = disable_lazily
    try:
        yield
    finally:
        torch.compiler.disable = disable
        utils.withdraw()
