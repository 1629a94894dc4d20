"""Loads the detectors of transformers and torchvision.

A worker gets the whole photo, and the library itself resizes it. So an answer is that of the library's own pipeline.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from gcc_ray.codes.base import Array
from gcc_ray.errors import ModelError
from gcc_ray.images.geometry import Geometry
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.labels.files import read_labels
from gcc_ray.models.labels.names import fitting
from gcc_ray.models.model import Model
from gcc_ray.models.spec import ModelSpec

# Whole photos, with pixels from 0 to 255. The size is only that of the probe.
WHOLE = Preprocessing((480, 640), (480, 640), mean=(0, 0, 0), std=(1 / 255,) * 3, fit="whole")
TENSORS = "boxes", "scores", "labels"


class _OfTransformers(torch.nn.Module):
    """A detector between its image processor's two steps."""

    def __init__(self, model: Any, processor: Any) -> None:
        super().__init__()
        self.model, self._processor = model, processor

    def forward(self, batch: torch.Tensor) -> list[dict[str, torch.Tensor]]:
        images = list(batch.round().to(torch.uint8).cpu())
        inputs = self._processor(images=images, return_tensors="pt", input_data_format="channels_first")
        output = self.model(**inputs.to(batch.device, dtype=next(self.model.parameters()).dtype))
        for name, value in output.items():
            if isinstance(value, torch.Tensor) and value.is_floating_point():
                output[name] = value.float()
        if (
            not output.logits.isfinite().all()
        ):  # No score would pass the threshold, as if the photo were empty.
            raise ModelError("its output holds NaN or infinity")
        sizes = torch.tensor([batch.shape[2:]] * len(batch))
        found = self._processor.post_process_object_detection(output, 0.0, sizes)
        return [{name: each[name] for name in TENSORS} for each in found]


class _OfTorchvision(torch.nn.Module):
    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: torch.Tensor) -> list[dict[str, torch.Tensor]]:
        return [{name: each[name] for name in TENSORS} for each in self.model(list(batch / 255))]


def transformers_detector(model: Any, processor: Any, source: ModelSpec) -> Model:
    names = [model.config.id2label[index] for index in range(model.config.num_labels)]
    return _detector(_OfTransformers(model, processor), names, source, processor.to_json_string())


def torchvision_detector(model: Any, names: Sequence[str], source: ModelSpec) -> Model:
    """Makes a `Model` of a detector. If that also finds masks or keypoints, only its boxes are served."""
    if heads := getattr(model, "roi_heads", None):
        heads.mask_roi_pool = heads.keypoint_roi_pool = None
    return _detector(_OfTorchvision(model), names, source, "")


def _detector(module: torch.nn.Module, names: Sequence[str], source: ModelSpec, processor: str) -> Model:
    if flags := sorted(source.overrides.flags | ({"--bgr"} if source.overrides.bgr else set())):
        raise ModelError(f"a detector resizes and normalises as its library does; drop {' and '.join(flags)}")
    if source.found_labels:
        names = fitting(read_labels(source.found_labels, len(names)), len(names))
    options = {"labels": tuple(names), "processor": processor}
    return Model(module, WHOLE, partial(_objects, names), objects=True, options=options)


def _objects(
    names: Sequence[str], outputs: dict[str, Array], image: Geometry, parameters: dict[str, Any]
) -> list[dict[str, Any]]:
    kept = np.flatnonzero(outputs["scores"] > parameters["threshold"])
    boxes, scores, labels = (outputs[name][kept] for name in TENSORS)
    return [
        {"index": index, "label": names[index], "score": score, "box": box}
        for index, score, box in zip(labels, scores, image.boxes(boxes, clip=False).round(2), strict=True)
    ]
