"""Finds the preprocessing that gives the same pixels as a Hugging Face image processor."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from gcc_ray.codes.base import Array
from gcc_ray.errors import ModelError
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.inspection.probes import first_like, normalised_like
from gcc_ray.models.overrides import Overrides, in_grey


def processor_preprocessing(
    name: str, grey: bool, overrides: Overrides, revision: str | None = None
) -> Preprocessing:
    """The preprocessing that gives a processor's pixels.

    It is found by trial, since processors do more than their settings say.
    """
    from transformers import AutoImageProcessor

    usual = in_grey(Preprocessing()) if grey else Preprocessing()
    sized = overrides.size and overrides.resize
    try:
        processor = AutoImageProcessor.from_pretrained(name, revision=revision, trust_remote_code=False)
    except (OSError, ValueError):
        if sized and overrides.mean and overrides.std:
            return usual
        raise ModelError(
            "it has no image processor that can be loaded; save that beside it, or set --image-size, --resize, "
            "--mean and --std"
        ) from None
    if hasattr(processor, "data_config"):
        from gcc_ray.models.loaders.timm_models import timm_preprocessing

        return timm_preprocessing(processor.data_config, overrides.size, {})

    def pipeline(image: Image.Image) -> Array:
        return np.asarray(
            processor(image.convert("L") if grey else image, return_tensors="pt")["pixel_values"][0]
        )

    with suppress(ValueError, TypeError, AttributeError, RuntimeError):  # It does something else altogether.
        interpolation = Image.Resampling(int(processor.resample)).name.lower()
        usual = normalised_like(pipeline, Preprocessing(interpolation=interpolation, round_down=True))
        if found := usual if sized else first_like(pipeline, _geometries(processor, usual)):
            return replace(found, width_first=not type(processor).__name__.endswith("Pil"))
    if sized and overrides.mean and overrides.std:
        return usual
    raise ModelError(
        f"its {type(processor).__name__} gives other pixels than any resizing that is known here; say what the "
        "model needs with --image-size and --resize, and if it normalises in its own way, --mean and --std"
    )


def _geometries(processor: Any, base: Preprocessing) -> Iterator[Preprocessing]:
    """Yields each way in which processors use their `size`, `crop_size` and `crop_pct`."""
    size, crop = processor.size, getattr(processor, "crop_size", None) or {}
    height, width = (size.get(side) or size.get("shortest_edge") or 1 for side in ("height", "width"))
    shares = 1, getattr(processor, "crop_pct", None) or 1, 224 / 256
    for round_down in True, False:
        for share in dict.fromkeys(shares):
            for resize in int(height / share), (int(height / share), int(width / share)):
                yield replace(base, resize=resize, round_down=round_down)
    if crop.get("height"):
        yield replace(base, resize=(crop["height"], crop["width"]), fit="zoom")
