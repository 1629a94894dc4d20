"""The device that a model runs on."""

import os

import torch

from gcc_ray.errors import ModelError, one_line

# How far two sound replicas' logits may differ, over the largest. CUDA's convolutions keep only 10 bits.
TOLERANCES = {"float32": 1e-3, "cuda": 0.02, "float16": 0.04, "bfloat16": 0.15}


def given_gpu() -> str:
    """Raises if the GPU that this process was given cannot be used. On the CPU it would only seem slow."""
    try:
        (torch.ones(1, device="cuda") + 1).item()  # A card that is too old or too new fails only now.
    except Exception as error:
        raise ModelError(
            f"this worker was given GPU {os.environ.get('CUDA_VISIBLE_DEVICES', '')} and torch "
            f"{torch.__version__} cannot use it ({one_line(error)}); mend the node's driver or its torch, "
            "or run on CPUs with --gpus-per-worker 0"
        ) from None
    return "cuda"


def tolerance(device: str, precision: str) -> float:
    return max(TOLERANCES[precision], TOLERANCES.get(device, 0))
