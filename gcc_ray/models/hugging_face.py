"""Hugging Face image classifiers."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
import torch
from PIL import Image

from gcc_ray.codes.base import Array
from gcc_ray.errors import ModelError
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.classifier import Classifier
from gcc_ray.models.labels import readable
from gcc_ray.models.overrides import Overrides, in_grey
from gcc_ray.models.probes import first_like, normalised_like
from gcc_ray.models.restoring import Restorer

# As its pipeline has them. Any other model gets a softmax, or a sigmoid for a single output.
ACTIVATIONS = {"multi_label_classification": "sigmoid", "regression": "none"}


class _AtAnySize(torch.nn.Module):
    """A vision transformer takes other sizes only if it is told to resize its position embeddings."""

    def __init__(self, model: torch.nn.Module, size: tuple[int, int] | None) -> None:
        super().__init__()
        self.model, self._size = model, size
        option = "interpolate_pos_encoding"
        self._options = {option: True} if option in signature(model.forward).parameters else {}

    def forward(self, batch: torch.Tensor) -> Any:
        return self.model(batch, **({} if batch.shape[2:] == self._size else self._options))


def load_hugging_face(name: str, restorer: Restorer | None, overrides: Overrides) -> Classifier:
    try:
        from transformers import AutoModelForImageClassification, logging
    except ImportError:
        raise ModelError("it needs transformers: install gcc-ray with its 'huggingface' extra") from None

    logging.disable_progress_bar()
    model, report = AutoModelForImageClassification.from_pretrained(
        name, trust_remote_code=False, output_loading_info=True
    )
    if missing := sorted(key for key in report["missing_keys"] if not key.endswith("num_batches_tracked")):
        head = any(key.partition(".")[0] != model.base_model_prefix for key in missing)
        raise ModelError(f"it has no trained {'classification head' if head else 'weights'} for {missing[0]}")
    notes = restorer.fill(model) if restorer else ()
    config = model.config
    side = getattr(config, "image_size", None)
    return Classifier(
        _AtAnySize(model, (side, side) if isinstance(side, int) else None),
        _preprocessing(name, getattr(config, "num_channels", 3) == 1, overrides),
        readable([config.id2label[index] for index in range(config.num_labels)]),
        any_size=True,
        channels_last=True,
        activation=ACTIVATIONS.get(config.problem_type, "auto"),
        notes=notes,
    )


def _preprocessing(name: str, grey: bool, overrides: Overrides) -> Preprocessing:
    """Processors do more than their settings say, so ours is whichever gives their pixels."""
    from transformers import AutoImageProcessor

    usual = in_grey(Preprocessing()) if grey else Preprocessing()
    sized = overrides.size and overrides.resize
    try:
        processor = AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
    except (OSError, ValueError):
        if sized and overrides.mean and overrides.std:
            return usual
        raise ModelError(
            "it has no image processor that can be loaded; save that beside it, or set --image-size, --resize, "
            "--mean and --std"
        ) from None
    if hasattr(processor, "data_config"):
        from gcc_ray.models.timm_models import timm_preprocessing

        return timm_preprocessing(processor.data_config, overrides.size, {})

    def pipeline(image: Image.Image) -> Array:
        return np.asarray(
            processor(image.convert("L") if grey else image, return_tensors="pt")["pixel_values"][0]
        )

    with suppress(ValueError, TypeError, AttributeError, RuntimeError):  # It does something else altogether.
        interpolation = Image.Resampling(int(processor.resample)).name.lower()
        usual = normalised_like(pipeline, Preprocessing(interpolation=interpolation, round_down=True))
        if found := usual if sized else first_like(pipeline, _geometries(processor, usual)):
            return found
    if sized and overrides.mean and overrides.std:
        return usual
    raise ModelError(
        f"its {type(processor).__name__} gives other pixels than any resizing that is known here; say what the "
        "model needs with --image-size and --resize, and if it normalises in its own way, --mean and --std"
    )


def _geometries(processor: Any, base: Preprocessing) -> Iterator[Preprocessing]:
    """The ways in which processors use their `size`, `crop_size` and `crop_pct`."""
    size, crop = processor.size, getattr(processor, "crop_size", None) or {}
    height, width = (size.get(side) or size.get("shortest_edge") or 1 for side in ("height", "width"))
    shares = 1, getattr(processor, "crop_pct", None) or 1, 224 / 256
    for round_down in True, False:
        for share in dict.fromkeys(shares):
            for resize in int(height / share), (int(height / share), int(width / share)):
                yield replace(base, resize=resize, round_down=round_down)
    if crop.get("height"):
        yield replace(base, resize=(crop["height"], crop["width"]), fit="zoom")
