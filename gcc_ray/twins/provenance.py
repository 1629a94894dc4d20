"""What a made twin's file says of the model that it was made from. It is JSON, in the ONNX metadata."""

from collections.abc import Mapping
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, ValidationError

from gcc_ray.codes.base import Array
from gcc_ray.errors import ModelError
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.runner.runner import ModelRunner
from gcc_ray.twins.checks import check_preprocessing

KEY = "gcc_ray.twin"
# Another runtime or processor moves logits by less than this share of the largest, and training by more.
TOLERANCE = 0.01


class Provenance(BaseModel):
    """Identifies the model that a twin was made from.

    `probe_logits` are its answer to a fixed picture, which identifies its weights in any file format.
    """

    version: Literal[1] = 1
    model: str
    weights_sha256: str
    preprocessing: Preprocessing
    probe_logits: list[float]
    recipe: str = ""

    @classmethod
    def of(cls, metadata: Mapping[str, str]) -> Self | None:
        try:
            return cls.model_validate_json(metadata[KEY]) if KEY in metadata else None
        except ValidationError:
            raise ModelError("its record is damaged, or a later gcc-ray wrote it; make it again") from None

    def check(self, model: ModelRunner) -> None:
        check_preprocessing(self.preprocessing, model.card.preprocessing)
        then, now = np.array(self.probe_logits), probe_logits(model)
        limit = max(TOLERANCE, model.card.tolerance) * max(np.abs(now).max(), 1)
        if then.shape != now.shape or np.abs(then - now).max() > limit:
            raise ModelError(
                f"it was made from other weights, of {self.model}; make it again with `gcc-ray twin`"
            )


def probe_logits(model: ModelRunner) -> Array:
    return model.card.scoring.logits(model([model.sample])[0])
