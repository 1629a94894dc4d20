"""Photos in two halves, one to choose on and one to report on, and a model whose outputs are cached."""

from copy import deepcopy
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from timm.data.imagenet_info import ImageNetInfo

from gcc_ray import Thumbnails
from gcc_ray.codes.base import Array, Read
from gcc_ray.images.files import find_images
from gcc_ray.images.reading import open_image, read_pixels
from gcc_ray.models.source import ModelSource
from gcc_ray.tuning.trial import Memo, Model, Trial

MODELS = {
    "ResNet-18": "resnet18.a1_in1k",
    "ResNet-50": "resnet50.a1_in1k",
    "ViT-B/16": "google/vit-base-patch16-224",
}


class Photos:
    """A photo's true class is the WordNet id that its name begins with, or else the model's own answer."""

    def __init__(
        self, folder: Path, model: str, out: Path, seed: int = 0, precision: str = "float32"
    ) -> None:
        replica = ModelSource(model, precision=precision).load()
        self.replica = replica
        self._cache = out / "cache" / f"{model}-{precision}".replace("/", "-")
        self.model = Memo(self.replica, self._cache)
        files = list(find_images([folder]))
        files = [files[i] for i in np.random.default_rng(seed).permutation(len(files))]
        self.choosing, self.reporting = files[: len(files) // 2], files[len(files) // 2 :]
        self._seed = seed

    @cached_property
    def runners(self) -> dict[Read, Model]:
        """Each of the model's cheap reads, with what runs it."""
        thumbnails = Thumbnails(2, 3).ladder(self.replica.sample.shape)
        return {**self.replica.merged(), **dict.fromkeys(thumbnails, self.replica)}

    @cached_property
    def in_float16(self) -> Memo:
        """The model as a GPU runs it in float16, emulated at float32's speed.

        The weights and each layer's output are rounded, and sums within a layer are not, as in tensor cores.
        """

        def rounded(_layer: object, _inputs: object, output: object) -> object:
            return output.half().float() if isinstance(output, torch.Tensor) else output

        module = deepcopy(self.replica.module).half().float()
        for layer in module.modules():
            layer.register_forward_hook(rounded)
        return Memo(self.replica.running(module), self._cache / "float16")

    def outputs(self, read: Read, pixels: Array) -> Array:
        """That read's outputs for these photos, from the cache if they are there."""
        return np.array(Memo(self.runners[read], self._cache / read.variant)(list(map(read, pixels))))

    def pixels(self, files: list[Path]) -> Array:
        preprocessing = self.replica.card.preprocessing
        return np.stack([read_pixels(open_image(file.read_bytes(), 256), preprocessing) for file in files])

    def trial(self, files: list[Path], k: int, batches: int | None = None) -> Trial:
        files = files[: k * min(batches or len(files), len(files) // k)]
        classes = {name: index for index, name in enumerate(ImageNetInfo().label_names())}
        labels = [classes.get(file.name[:9]) for file in files]
        pixels = self.pixels(files)
        known = None if None in labels else np.array(labels).reshape(-1, k)
        return Trial(self.model, pixels.reshape(-1, k, *pixels.shape[1:]), known, seed=self._seed)
