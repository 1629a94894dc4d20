"""Turns a normalised FP32 tensor back into pixels, and refuses one that is on another scale."""

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.errors import RequestError
from gcc_ray.images.preprocessing import Preprocessing

# Far beyond any picture. A greater value would swamp the other images of its codeword.
WILDEST_PIXEL = 2550
# The values of black and white in tensors that were not normalised.
SCALES = {"0 to 255": (0, 255), "0 to 1": (0, 1), "-1 to 1": (-1, 1)}
# An image with fewer different values could be whole pixels on such a scale by chance.
LEVELS = 8
# A value that is this little beyond black or white, as a share of the way between them, counts as within.
SLIGHT = 0.02
# Resizing overshoots black and white at sharp edges, by up to this share.
OVERSHOOT = 0.25
# The share of a picture's values that may overshoot.
STRAYS = 0.05
# The same on the scale from -1 to 1. It is less, since a dull picture that is normalised has a tail beyond those too.
FEW_STRAYS = 0.001
# Every so many rows and columns are enough to tell the scale.
STEP = 5


def pixels_of(values: Array, preprocessing: Preprocessing) -> Array:
    """Undoes the normalisation of images (n, channels, height, width). Raises if they seem not to have had it."""
    pixels = preprocessing.denormalised(values)
    if not np.isfinite(pixels).all():
        raise RequestError("FP32 must be finite")
    of_all = _scale_by_range(values, preprocessing)
    for at, (given, image) in enumerate(zip(values, pixels, strict=True)):
        scale = None
        if not _whole(_sample(image)):  # Whole pixels are no accident, however dark or pale the picture is.
            scale = _scale_by_levels(_sample(given)) or of_all
        if scale:
            raise _refusal(f"image {at} holds pixels on the scale from {scale}", preprocessing)
        if np.abs(image).max() > WILDEST_PIXEL or _beyond(_sample(image) / 255, OVERSHOOT) > STRAYS:
            raise _refusal(f"image {at} runs from {given.min():.3g} to {given.max():.3g}", preprocessing)
    return pixels


def _scale_by_levels(values: Array) -> str | None:
    """The scale on which an image's values are whole pixels, if there is one."""
    if len(np.unique(values)) < LEVELS:
        return None
    for name, (black, white) in SCALES.items():
        if _whole((values - black) * 255 / (white - black)):
            return name
    return None


def _scale_by_range(values: Array, preprocessing: Preprocessing) -> str | None:
    """The scale, other than the model's own, that a whole tensor keeps to.

    Normalised pictures keep from 0 to 1 only if none has anything dark in it. Dull ones do keep from -1 to 1, so
    that scale counts only if both of its ends are reached.
    """
    low, high = float(values.min()), float(values.max())
    if low == high == 0:  # Callers warm a model up with zeros, which hold no picture on any scale.
        return None
    names = ["0 to 1"]
    if low < -0.9 and high > 0.9:
        names.append("-1 to 1")
    for name in names:
        black, white = SCALES[name]
        span = white - black
        if _is_own(black, white, preprocessing) or max(black - low, high - white) > OVERSHOOT * span:
            continue
        strays = STRAYS if black == 0 else FEW_STRAYS
        if _beyond((_sample(values) - black) / span, SLIGHT) <= strays:
            return name
    return None


def _is_own(black: float, white: float, preprocessing: Preprocessing) -> bool:
    ends = np.broadcast_to(np.array([black, white], np.float32), (len(preprocessing.mean), 1, 2))
    return bool(np.allclose(preprocessing.denormalised(ends), [0, 255], atol=SLIGHT * 255))


def _beyond(values: Array, margin: float) -> float:
    """The share of the values that are more than a margin outside the range from 0 to 1."""
    return float(np.mean(np.abs(values - 0.5) > 0.5 + margin))


def _whole(pixels: Array) -> bool:
    return bool(np.abs(pixels - pixels.round().clip(0, 255)).max() < 0.01)


def _sample(values: Array) -> Array:
    return values[..., ::STEP, ::STEP]


def _refusal(found: str, preprocessing: Preprocessing) -> RequestError:
    return RequestError(
        f"FP32 must be normalised as the model expects, and {found}; send (pixel / 255 - mean) / std "
        f"with the mean {preprocessing.mean} and the std {preprocessing.std}, or send UINT8"
    )
