"""Finds the preprocessing that gives the same pixels as a Hugging Face image processor."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from gcc_ray.codes.base import Array
from gcc_ray.errors import ModelError
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.inspection.probes import first_like, normalised_like
from gcc_ray.models.loaders.file_kinds import read_json
from gcc_ray.models.overrides import Overrides, in_grey

# transformers 5 keeps the image processor in this file, under the key "image_processor".
PROCESSOR = "processor_config.json"
# Earlier versions keep it in a file of its own.
IMAGE_PROCESSOR = "preprocessor_config.json"


def processor_file(folder: Path) -> Path | None:
    """The file that transformers reads a folder's image processor from, if there is one."""
    if "image_processor" in read_json(folder / PROCESSOR):
        return folder / PROCESSOR
    return folder / IMAGE_PROCESSOR if (folder / IMAGE_PROCESSOR).is_file() else None


def processor_preprocessing(
    name: str, grey: bool, overrides: Overrides, revision: str | None = None
) -> Preprocessing | None:
    """The preprocessing of a model's image processor, or None if it was saved without one."""
    from transformers import AutoImageProcessor

    if Path(name).is_dir() and not processor_file(Path(name)) and "pretrained_cfg" not in _config(name):
        return None
    try:
        processor = AutoImageProcessor.from_pretrained(name, revision=revision, trust_remote_code=False)
    except (OSError, ValueError) as error:
        if isinstance(error, OSError) and not Path(name).is_dir():
            return None
        if _says_enough(overrides):
            return _usual(grey)
        raise ModelError(
            "its image processor cannot be loaded; save that again, or set --image-size, --resize, --mean and --std"
        ) from None
    return _same_as(processor, grey, overrides)


def architectures_preprocessing(config: Any, grey: bool, overrides: Overrides) -> Preprocessing:
    """The preprocessing of an architecture's default processor, or else ImageNet's, at the model's own size."""
    from transformers import IMAGE_PROCESSOR_MAPPING

    own = _usual(grey)
    if _says_enough(overrides):
        return own
    processor = IMAGE_PROCESSOR_MAPPING.get(type(config), {}).get("torchvision")
    if processor and not grey:
        own = _same_as(processor(), grey, Overrides())
    settings = config.to_dict()
    side = settings.get("vision_config", settings).get("image_size")
    return Overrides((side, side)).apply(own) if isinstance(side, int) else own


def _config(folder: str) -> dict[str, Any]:
    return read_json(Path(folder, "config.json"))


def _usual(grey: bool) -> Preprocessing:
    return in_grey(Preprocessing()) if grey else Preprocessing()


def _says_enough(overrides: Overrides) -> bool:
    """Whether the flags can stand in for a processor."""
    return all((overrides.size, overrides.resize, overrides.mean, overrides.std))


def _same_as(processor: Any, grey: bool, overrides: Overrides) -> Preprocessing:
    """The preprocessing that gives a processor's pixels.

    It is found by trial, since processors do more than their settings say.
    """
    usual = _usual(grey)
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
        found: Preprocessing | None = usual
        if not (overrides.size and overrides.resize):
            found = first_like(pipeline, list(_geometries(processor, usual)))
        if found:
            return replace(found, width_first=not type(processor).__name__.endswith("Pil"))
    if _says_enough(overrides):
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
