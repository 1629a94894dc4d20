"""Looks at whether a model's answers to photos are those of a wrong scale, or of other classes than were assumed."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.codes.scoring import Scoring
from gcc_ray.models.card import ModelCard
from gcc_ray.samples import sample_images

# The (mean, std) of each, by the flags that give it.
SCALES = {
    "--mean 0 --std 1/255": (0, 1 / 255),
    "--mean 0 --std 1": (0, 1),
    "--mean 0.5 --std 0.5": (0.5, 0.5),
}
# In nats: how much the answers say of which photo it was, below which they are alike, and above which they differ.
ALIKE, DIFFERENT = 0.2, 0.6
# Centred logits beyond this come from inputs that are far too large.
WILDEST_LOGIT = 45
# The classes of ImageNet that are right for two of the sample photos.
IMAGENET = {"cat": {281, 282, 283, 284, 285, 287}, "cup": {504, 967, 968}}


def scale_warning(model: Callable[[Sequence[Array]], list[Array]], card: ModelCard) -> tuple[str, ...]:
    """A model for other pictures may answer alike to all of these. Then no other scale gives it sound answers."""
    if card.vectors or card.scoring != Scoring.SOFTMAX:
        return ()
    own = card.preprocessing
    photos = np.array([own.pixels(image) for image in sample_images().values()])

    def sound(images: Array, least: float) -> bool:
        scores = np.array([model([image])[0] for image in images])
        information = _entropy(scores.mean(axis=0)) - _entropy(scores).mean()
        return bool(information > least and np.abs(card.scoring.logits(scores)).max() < WILDEST_LOGIT)

    if sound(photos, ALIKE):
        return ()
    for flags, (mean, std) in SCALES.items():
        other = replace(own, mean=(mean,) * len(own.mean), std=(std,) * len(own.std))
        if sound(own.denormalised(other.normalised(photos)), DIFFERENT):
            return (
                f"its answers to five sample photos look like those of a wrong scale; they are sound with {flags}",
            )
    return ()


def names_warning(model: Callable[[Sequence[Array]], list[Array]], card: ModelCard) -> tuple[str, ...]:
    """A warning if a model that was given ImageNet's names for its 1,000 outputs knows neither a cat nor a cup."""
    if len(card.labels) != 1000 or card.vectors:
        return ()
    photos = sample_images()
    for name, classes in IMAGENET.items():
        if classes.intersection(
            np.argsort(-model([card.preprocessing.pixels(photos[name])])[0])[:3].tolist()
        ):
            return ()
    return (
        "its 1,000 outputs are named as ImageNet's classes, but it finds no cat and no cup in photos of those; "
        "give --labels, or --vectors if they are features",
    )


def _entropy(shares: Array) -> Array:
    return np.asarray(-(shares * np.log(shares + 1e-30)).sum(axis=-1))
