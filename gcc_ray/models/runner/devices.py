"""The device that a model runs on, and why a model fails there."""

import os
import re
from collections.abc import Sequence
from time import perf_counter
from typing import cast

import torch

from gcc_ray.errors import ModelError, one_line

# How far two sound replicas' logits may differ, over the largest. CUDA's convolutions keep only 10 bits.
TOLERANCES = {"float32": 1e-3, "cuda": 0.02, "tf32": 0.02, "float16": 0.04, "bfloat16": 0.15}
# The batch in which memory layouts are compared. A smaller one would time only the launching of the layers.
LAYOUT_BATCH = 32


def given_gpu() -> str:
    """The GPU that this process was given.

    Raises if it cannot be used, since on the CPU the model would only seem slow.
    """
    try:
        (torch.ones(1, device="cuda") + 1).item()  # A card that is too old or too new fails only now.
    except Exception as error:
        raise ModelError(
            f"this worker was given GPU {os.environ.get('CUDA_VISIBLE_DEVICES', '')} and torch "
            f"{torch.__version__} cannot use it ({one_line(error)}); fix the node's driver or its torch, "
            "or run on CPUs with --gpus-per-worker 0"
        ) from None
    torch.backends.cudnn.benchmark = True  # Shapes are few, and all are met at warm-up.
    return "cuda"


def number_type(device: str, precision: str) -> torch.dtype:
    """The type of a model's tensors. For tf32, it has this process's matrix products use the tensor cores."""
    if precision != "tf32":
        return cast(torch.dtype, getattr(torch, precision))
    if device != "cuda":
        raise ModelError("--precision tf32 is for NVIDIA's GPUs, and this worker has none")
    torch.set_float32_matmul_precision("high")
    return torch.float32


def suits_channels_last(
    module: torch.nn.Module, shape: Sequence[int], device: str, dtype: torch.dtype
) -> bool:
    """Whether a module that takes its channels last is quicker so. That is in doubt only in float32 on a GPU."""
    if device != "cuda" or dtype != torch.float32:
        return True
    try:
        last, first = (
            _seconds(module, shape, layout) for layout in (torch.channels_last, torch.contiguous_format)
        )
    except Exception:  # The runner finds out whether memory or the shape was at fault, and says so.
        return True
    return last <= first


def _seconds(module: torch.nn.Module, shape: Sequence[int], layout: torch.memory_format) -> float:
    module.to(memory_format=layout)
    batch, times = torch.randn(LAYOUT_BATCH, *shape, device="cuda").contiguous(memory_format=layout), []
    for _ in range(4):
        began = perf_counter()
        with torch.inference_mode():
            module(batch)
        torch.cuda.synchronize()
        times.append(perf_counter() - began)
    return min(times)


def tolerance(device: str, precision: str) -> float:
    return max(TOLERANCES[precision], TOLERANCES.get(device, 0))


ABOUT_SHAPES = re.compile(r"\b(shapes?|sizes?|dimensions?|height|width|channels?|divisible)\b", re.IGNORECASE)
ABOUT_DEVICES = re.compile(r"\bdevices?\b|cuda|cudnn|cublas|memory|alloc", re.IGNORECASE)


def first_failure(
    error: Exception, shape: Sequence[int], device: str, precision: str = "float32"
) -> ModelError:
    cause = one_line(error)
    if "TorchScript" in cause:  # A traceback comes before the cause.
        cause = str(error).strip().rpartition("\n")[2]
    if ABOUT_SHAPES.search(cause) and not ABOUT_DEVICES.search(cause):
        return ModelError(
            f"the model fails on an input of the shape {tuple(shape)}, which --image-size sets: {cause}"
        )
    setting = "" if precision == "float32" else f" with --precision {precision}"
    return ModelError(
        f"the model fails on {device}{setting}, on an input of the shape {tuple(shape)}: {cause}"
    )
