"""A network with its preprocessing and labels, as every loader gives it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch

from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.text_tower import TextTower

# ImageNet's usual. A twin that states no other gets its model's.
UNSTATED = Preprocessing()


@dataclass(frozen=True)
class Classifier:
    """A network with its preprocessing and labels. Every loader gives one, and a `module:factory` may.

    - `module`: takes normalised batches to logits, or to scores.
    - `any_size`: it also takes smaller images, in less time, so that spares can be thumbnails.
    - `channels_last`: it takes that memory layout, which is faster for convolutions.
    - `activation`: as the setting of that name.
    - `notes`: for the log.
    - `vectors`: the module gives embeddings in place of logits.
    - `features`: a second module, which gives the embeddings where the first gives logits.
    - `text`: the text tower that matches its vectors.
    - `guessed`: the flags of those parts of the preprocessing that the model's files do not state.
    - `revision`: its commit, if it is from the hub.
    - `options`: those of its architecture that its checkpoint states, and that no tensor shows.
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
    options: Mapping[str, object] = field(default_factory=dict, hash=False)
