"""Scales samples of more than 8 bits down to 8. Pillow would clip or misread them."""

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.errors import NotAnImageError

# The usual values of white, for samples whose type does not say.
USUAL = 1, 255, 65535
# Samples may overshoot their white by this factor, as after sharpening, and are then clipped.
OVERSHOOT = 2
# The share of the samples at either end that may be faults of the sensor, and say nothing of the range.
OUTLIERS = 0.002
# Samples that stay under this share of their white may as well have fewer bits, such as 14 of 16.
DARK = 1 / 4
# Samples that are looked at, or converted, at a time.
CHUNK = 2**20


def eight_bits(values: Array, bits: int | None = None) -> Array:
    """Scales samples to 8 bits.

    `bits` is how many of a sample's bits are in use, where that is known. Raises if it is not, and the samples leave
    it in doubt. NaN becomes black.
    """
    black, white = (0, 2**bits - 1) if bits and values.dtype.kind == "u" else _range(values, bits)
    scaled = np.empty(values.shape, np.uint8)
    rows = max(CHUNK // values[0].size, 1)
    for top in range(0, len(values), rows):
        with np.errstate(all="ignore"):
            part = (values[top : top + rows].astype(np.float64) - black) * (255 / (white - black))
        scaled[top : top + rows] = np.nan_to_num(part, copy=False).clip(0, 255).round()
    return scaled


def is_dark(values: Array, white: float) -> bool:
    """Whether the samples that are not black, but for a few outliers, are all far below that white."""
    sizes = np.abs(_sample(values))
    sizes = sizes[sizes > 0]
    return not sizes.size or bool(np.quantile(sizes, 1 - OUTLIERS, method="lower") < DARK * white)


def _sample(values: Array) -> Array:
    step = max(int((values.size / CHUNK) ** 0.5), 1)
    sample = values[::step, ::step].astype(np.float64).ravel()
    return np.asarray(sample[np.abs(sample) < 1e30])  # Neither NaN nor a marker for "no data".


def _range(values: Array, bits: int | None) -> tuple[float, float]:
    """The values of black and white.

    They are the type's own, or for a wide type the smallest usual ones that hold the picture.
    """
    sample = _sample(values)
    positive = sample[sample > 0]
    top = float(np.quantile(positive, 1 - OUTLIERS, method="lower")) if positive.size else 0
    widest = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else top
    if bits and top > OVERSHOOT:
        white: float = min(2**bits - 1, widest) if values.dtype.kind == "i" else 2**bits - 1
    elif values.dtype.kind in "iu" and values.itemsize <= 2:
        white = widest
    else:
        white = next((usual for usual in USUAL if top <= OVERSHOOT * usual), widest)
    # Samples that were widened from 8 bits are multiples of 257, and so show their range however dark they are.
    if not bits and white >= 255 and is_dark(values, white) and (sample % 257).any():
        raise NotAnImageError(
            f"the image's samples reach only {top:g} of {white:g}, so it is either very dark or uses fewer bits "
            "than its file has; state its bits with --bit-depth, such as 12, or 16 if it is dark"
        )
    # Signed samples run from -white to white only if the picture really goes far below zero.
    below = (sample < -white / 10) & (sample >= -OVERSHOOT * white)
    return (-white if below.sum() > OUTLIERS * sample.size + 1 else 0), white
