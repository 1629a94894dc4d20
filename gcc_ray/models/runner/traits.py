"""What the runner must know of a module that is not plain, eager PyTorch."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Traits:
    """How a module differs from a plain one.

    - `onnx`: ONNX Runtime runs it. That copies its own input and keeps its own queue, and torch cannot see into it.
    - `operations`: the names of an ONNX graph's operations, in order.
    - `precision`: the number type that it rounds as, if that is its own and not the setting's.
    - `few_shapes`, `single_launch`: as `Runner` has them.
    - `notes`: for the log.
    """

    onnx: bool = False
    operations: tuple[str, ...] = ()
    precision: str | None = None
    few_shapes: bool = False
    single_launch: bool = False
    notes: tuple[str, ...] = ()


class ModuleWithTraits(torch.nn.Module, ABC):
    @property
    @abstractmethod
    def traits(self) -> Traits: ...


def traits_of(module: object) -> Traits:
    return module.traits if isinstance(module, ModuleWithTraits) else Traits()
