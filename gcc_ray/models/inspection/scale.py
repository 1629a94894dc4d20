"""Warns if a model's answers to photos suggest a wrong scale of input, or other classes than were assumed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from mmap import ACCESS_READ, mmap
from pathlib import Path

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.codes.scoring import Scoring
from gcc_ray.images.samples import sample_images
from gcc_ray.models.card import ModelCard

# The (mean, std) of each, by the flags that give it.
SCALES = {
    "--mean 0 --std 1/255": (0, 1 / 255),
    "--mean 0 --std 1": (0, 1),
    "--mean 0.5 --std 0.5": (0.5, 0.5),
}
# ImageNet's and CLIP's.
USUAL_MEANS = (0.485, 0.456, 0.406), (0.48145466, 0.4578275, 0.40821073)
# In nats: how much sound answers say of which photo it was, at least, and how much more than a wrong scale's.
DIFFERENT, CLEAR_GAIN = 0.6, 0.4
# Centred logits beyond this come from inputs that are far too large.
WILDEST_LOGIT = 45
# The classes of ImageNet that are right for two of the sample photos.
IMAGENET = {"cat": {281, 282, 283, 284, 285, 287}, "cup": {504, 967, 968}}


def scale_warning(
    model: Callable[[Sequence[Array]], list[Array]], card: ModelCard, file: Path | None
) -> tuple[str, ...]:
    """A warning if another scale of input gives clearly sounder answers, or if an export's `file` normalises already.

    A model for other pictures may answer alike to all of the photos. Then no other scale gives it sound answers.
    """
    own = card.preprocessing
    found: tuple[str, ...] = ()
    if file and any(own.mean) and _holds_a_mean(file):
        found = (
            "it holds the usual mean itself, so it probably normalises its input; if so, set --mean 0 --std 1",
        )
    if card.vectors or card.scoring != Scoring.SOFTMAX:
        return found
    photos = np.array([own.pixels(image) for image in sample_images().values()])

    def information(images: Array) -> float:
        scores = np.array([model([image])[0] for image in images])
        wild = np.abs(card.scoring.logits(scores)).max() > WILDEST_LOGIT
        return 0 if wild else float(_entropy(scores.mean(axis=0)) - _entropy(scores).mean())

    if (least := max(information(photos) + CLEAR_GAIN, DIFFERENT)) < np.log(len(photos)):
        others = {
            f: replace(own, mean=(m,) * len(own.mean), std=(s,) * len(own.std))
            for f, (m, s) in SCALES.items()
        }
        gains = {
            flags: information(own.denormalised(other.normalised(photos))) for flags, other in others.items()
        }
        if gains[flags := max(gains, key=gains.__getitem__)] > least:
            return (
                f"its answers to five sample photos look like those of a wrong scale; they are sound with {flags}",
            )
    return found


def _holds_a_mean(file: Path) -> bool:
    """Whether a file has one of the usual means among its tensors.

    A robust model answers well even when normalised twice.
    """
    with file.open("rb") as stream, mmap(stream.fileno(), 0, access=ACCESS_READ) as content:
        return any(content.find(np.array(mean, "<f4").tobytes()) >= 0 for mean in USUAL_MEANS)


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
