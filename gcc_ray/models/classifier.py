"""A network with its preprocessing and labels, as every loader gives it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.text_tower import TextTower

# ImageNet's usual. A twin that states no other gets its model's.
UNSTATED = Preprocessing()


@dataclass(frozen=True)
class Classifier:
    """What a `module:factory` may return. `module` takes normalised batches to logits, or to scores.

    `any_size` says that it also takes smaller images, in less time, so that spares can be thumbnails.
    `channels_last` says that it takes that memory layout, which is faster for convolutions.
    `activation` is as the setting, and `notes` are for the log.

    With `vectors`, the module gives embeddings in place of logits, and may have a `text` tower to match.
    Otherwise `features` is a second module, which gives the embeddings. One from the hub has its `revision`.
    `guessed` are the flags of those parts of the preprocessing that the model's files do not state.
    """

    module: torch.nn.Module
    preprocessing: Preprocessing = UNSTATED
    labels: Sequence[str] | None = None
    any_size: bool = False
    channels_last: bool = False
    activation: str = "auto"
    notes: tuple[str, ...] = ()
    vectors: bool = False
    features: torch.nn.Module | None = None
    text: TextTower | None = None
    guessed: tuple[str, ...] = ()
    revision: str | None = None
