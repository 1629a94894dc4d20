"""A float32 model in half precision, for cheap reads. The model itself is left as it is."""

import sys
from collections.abc import Iterator
from contextlib import nullcontext
from copy import deepcopy
from enum import Enum
from typing import Any

import torch


class Weights(Enum):
    """Where a half-precision model gets its weights from. The quickest way comes first.

    A copy takes half of the model's memory again. Autocast takes none, but converts the weights in every call.
    """

    CHANNELS_LAST = "a copy of the weights with the channels last"
    COPY = "a copy of the weights"
    AUTOCAST = "autocast"


def half_types(device: str) -> list[torch.dtype]:
    """The types to try on a device. float16 keeps more digits, and bfloat16 does not overflow."""
    if device != "cuda":
        return [torch.bfloat16]
    if torch.cuda.is_bf16_supported(including_emulation=False):
        return [torch.float16, torch.bfloat16]
    return [torch.float16]


def cpu_has_bfloat16() -> bool:
    return bool(torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported())


def name_of(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


class Half(torch.nn.Module):
    """Runs a model's layers in half precision.

    It has layer objects of its own even under autocast, so that nothing which they cache reaches an exact read.
    """

    def __init__(self, model: torch.nn.Module, device: str, dtype: torch.dtype) -> None:
        super().__init__()
        self.weights = Weights.AUTOCAST
        self._device, self._dtype = device, dtype
        views = {id(each): torch.nn.Parameter(each.detach(), False) for each in model.parameters()}
        self.model = deepcopy(model, views)
        pairs = zip(_tensors(self.model), _tensors(model), strict=True)
        self._pairs = [(own, original) for own, original in pairs if original.dtype == torch.float32]

    @property
    def copy_bytes(self) -> int:
        return sum(original.nbytes for _, original in self._pairs) // 2

    def use(self, weights: Weights) -> None:
        self.weights = weights
        for own, original in self._pairs:
            if weights == Weights.AUTOCAST:
                own.data = original.detach()
            elif weights == Weights.CHANNELS_LAST and original.ndim == 4:
                own.data = original.detach().to(self._dtype, memory_format=torch.channels_last)
            else:
                own.data = original.detach().to(self._dtype)

    def release(self) -> bool:
        """Gives up its copy of the weights, and goes on under autocast. Gives whether it had a copy."""
        had_copy = self.weights != Weights.AUTOCAST
        self.use(Weights.AUTOCAST)
        return had_copy

    def forward(self, batch: torch.Tensor) -> Any:
        # Compiled parts would be compiled anew for the other type.
        with torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext():
            if self.weights == Weights.AUTOCAST:
                with torch.autocast(self._device, self._dtype):
                    return self.model(batch)
            return self.model(batch.to(self._dtype))


def _tensors(model: torch.nn.Module) -> Iterator[torch.Tensor]:
    yield from model.parameters()
    yield from model.buffers()
