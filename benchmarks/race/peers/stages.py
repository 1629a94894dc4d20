"""The two stages of a peer's pipeline, with no work that a peer could do without.

Pixels are neither transposed nor normalised, which a GPU would do. A call is one sleep, since no peer cancels one.
"""

from collections.abc import Sequence
from time import monotonic

import numpy as np
import simplejpeg
from PIL import Image

from benchmarks.race.emulation import SIDE, own_gpu, sleep_until
from benchmarks.race.table import Array, keys_of

TOP = 5
# An answer is the best classes and then their scores, all as float32.
ANSWER_BYTES = 2 * TOP * 4


def decode(file: bytes, resize: int) -> Array:
    """uint8 (SIDE, SIDE, 3), of a square JPEG. Only the part that the crop keeps is resized."""
    pixels: Array = simplejpeg.decode_jpeg(file)
    if resize == len(pixels) == SIDE:
        return pixels
    margin = len(pixels) * (1 - SIDE / resize) / 2
    box = margin, margin, len(pixels) - margin, len(pixels) - margin
    return np.asarray(Image.fromarray(pixels).resize((SIDE, SIDE), Image.Resampling.BILINEAR, box))


def classify(images: Sequence[Array]) -> Array:
    """float32 (images, 2 * TOP). The best classes are found within the call's time."""
    start, gpu = monotonic(), own_gpu()
    seconds = gpu.seconds(len(images), SIDE)
    logits = gpu.table.find(SIDE, np.array([keys_of(image.transpose(2, 0, 1)) for image in images]))
    rows = np.arange(len(images))[:, None]
    best = np.argpartition(logits, -TOP)[:, -TOP:]
    best = best[rows, np.argsort(-logits[rows, best])]
    answers = np.hstack([best, np.exp(logits[rows, best])], dtype=np.float32)
    sleep_until(start + seconds)
    return answers


def best_class(body: bytes) -> int:
    """Of the answer that a response ends in."""
    return int(np.frombuffer(body[-ANSWER_BYTES:], np.float32)[0])
