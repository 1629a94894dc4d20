"""Finds the smaller sizes that a model takes, and leaves the model as it was."""

from collections.abc import Callable
from copy import deepcopy

import numpy as np
import torch

from gcc_ray.codes.base import Array
from gcc_ray.codes.thumbnails import CROPS, Thumbnail
from gcc_ray.errors import ModelError

Run = Callable[[torch.nn.Module, Array], Array]


def harmless_sizes(module: torch.nn.Module, run: Run, sample: Array, usual: Array) -> set[tuple[int, int]]:
    """The smaller sizes at which the model runs, and after which it still gives the sample its usual outputs.

    Some models, such as Swin, shrink their windows for good when they meet a small image.
    """
    thumbnails = [Thumbnail.of(sample.shape, tiles) for tiles in CROPS]

    def unchanged(model: torch.nn.Module) -> bool:
        try:
            return bool(np.allclose(run(model, sample), usual, rtol=1e-4, atol=1e-5))
        except Exception:
            return False

    def harmless(tried: list[Thumbnail]) -> bool:
        copy = _copy(module)
        try:
            fits = all(run(copy, thumbnail(sample)).shape == usual.shape for thumbnail in tried)
        except Exception:
            fits = False
        # Kernels that round differently each time give nothing to compare.
        intact = unchanged(copy) or not repeatable
        if not intact and copy is module:
            raise ModelError(
                "a smaller image changes the model for good; its Classifier must not be any_size"
            )
        return fits and intact

    repeatable = unchanged(module)
    safe = thumbnails if harmless(thumbnails) else [one for one in thumbnails if harmless([one])]
    return {thumbnail.size for thumbnail in safe}


def _copy(module: torch.nn.Module) -> torch.nn.Module:
    """Copies a module but shares its parameters, which takes next to no memory.

    One that cannot be copied is returned itself.
    """
    try:
        return deepcopy(module, {id(parameter): parameter for parameter in module.parameters()})
    except Exception:
        return module
