"""Hugging Face image classifiers."""

from inspect import signature
from typing import Any

import torch
from PIL import Image

from gcc_ray.errors import ModelError
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.classifier import Classifier


class _AtAnySize(torch.nn.Module):
    """A vision transformer takes other sizes only if it is told to resize its position embeddings."""

    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__()
        self.model = model
        option = "interpolate_pos_encoding"
        self._options = {option: True} if option in signature(model.forward).parameters else {}

    def forward(self, batch: torch.Tensor) -> Any:
        return self.model(batch, **self._options)


def load_hugging_face(name: str) -> Classifier:
    try:
        from transformers import AutoImageProcessor, AutoModelForImageClassification, logging
    except ImportError:
        raise ModelError("it needs transformers: install gcc-ray with its 'huggingface' extra") from None

    logging.disable_progress_bar()
    model, report = AutoModelForImageClassification.from_pretrained(
        name, trust_remote_code=False, output_loading_info=True
    )
    if any("classifier" in key for key in report["missing_keys"]):
        raise ModelError("it has no trained classification head")
    processor = AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
    labels = [model.config.id2label[index].split(",")[0] for index in range(model.config.num_labels)]
    return Classifier(_AtAnySize(model), _preprocessing(processor), labels, any_size=True, channels_last=True)


def _preprocessing(processor: Any) -> Preprocessing:
    resize: int | tuple[int, int]
    if resize := processor.size.get("shortest_edge"):
        size = resize, resize
        # ConvNeXt's processor, which ResNets use too, crops below 384 pixels and squashes from there on.
        if crop := getattr(processor, "crop_pct", None):
            resize = int(size[0] / crop) if size[0] < 384 else size
    else:
        size = resize = processor.size["height"], processor.size["width"]
    if getattr(processor, "do_center_crop", False):
        size = processor.crop_size["height"], processor.crop_size["width"]
    mean, std = (processor.image_mean, processor.image_std) if processor.do_normalize else ([0] * 3, [1] * 3)
    scale = 255 * processor.rescale_factor if processor.do_rescale else 255
    interpolation = Image.Resampling(processor.resample).name.lower()
    return Preprocessing(
        size, resize, interpolation, tuple(m / scale for m in mean), tuple(s / scale for s in std)
    )
