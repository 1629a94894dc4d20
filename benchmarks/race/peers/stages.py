"""The two stages of a peer's pipeline.

A call is one sleep, since no peer cancels one. Its pixels are normalised as ours are, but within the call's time.
"""

import os
from collections.abc import Sequence
from io import BytesIO

import numpy as np
from PIL import Image, ImageOps

from benchmarks.race.emulation import Setting, own_gpu, sleep_until
from benchmarks.race.table import Array
from gcc_ray import Preprocessing
from gcc_ray.images.reading import open_image, read_pixels

# The variable that tells a peer's processes to read files as gcc-ray does.
OUR_READER = "RACE_OUR_READER"
TOP = 5
# An answer is the best classes and then their scores, all as float32.
ANSWER_BYTES = 2 * TOP * 4


def with_pillow(file: bytes, preprocessing: Preprocessing) -> Array:
    """A photo as a peer's users read it, with no needless copy: uint8 (side, side, 3)."""
    image: Image.Image = Image.open(BytesIO(file))
    ImageOps.exif_transpose(image, in_place=True)
    image = image if image.mode == "RGB" else image.convert("RGB")
    full, window = preprocessing.resized(*image.size), preprocessing.window(*image.size)
    assert window
    return np.asarray(image if full == image.size else image.resize(full, Image.Resampling.BILINEAR))[window]


class Stages:
    """A peer's pipeline, with Pillow or with `our_reader`. Between the stages, an image is a flat array of bytes."""

    def __init__(self, our_reader: bool) -> None:
        self._our_reader, self._preprocessing = our_reader, Setting.installed().preprocessing

    def decode(self, file: bytes) -> Array:
        if self._our_reader:
            return read_pixels(open_image(bytes(file), 256), self._preprocessing).ravel()
        return with_pillow(file, self._preprocessing).ravel()

    def classify(self, images: Sequence[Array]) -> Array:
        """The answers, as float32 (images, 2 * TOP)."""
        gpu, side = own_gpu(), self._preprocessing.size[0]
        done_at = gpu.begin(len(images), side)
        batch = np.empty((len(images), 3 * side * side), np.float32)
        for image, row in zip(images, batch, strict=True):
            row[...] = image
            row *= 2 / 255
            row -= 1
        planes = (
            batch.reshape(-1, 3, side, side)
            if self._our_reader
            else batch.reshape(-1, side, side, 3).transpose(0, 3, 1, 2)
        )
        logits = gpu.logits(planes)
        rows = np.arange(len(images))[:, None]
        best = np.argpartition(logits, -TOP)[:, -TOP:]
        best = best[rows, np.argsort(-logits[rows, best])]
        answers = np.hstack([best, np.exp(logits[rows, best])], dtype=np.float32)
        sleep_until(done_at(1))
        return answers


def own_stages() -> Stages:
    return Stages(bool(os.environ.get(OUR_READER)))


def best_class(body: bytes) -> int:
    """The best class of the answer that a response ends in."""
    return int(np.frombuffer(body[-ANSWER_BYTES:], np.float32)[0])
