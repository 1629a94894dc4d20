"""Photos in two halves, one to choose on and one to report on, and a model whose outputs are cached."""

from pathlib import Path

import numpy as np
from timm.data.imagenet_info import ImageNetInfo

from gcc_ray.codes.base import Array
from gcc_ray.images.files import find_images
from gcc_ray.images.reading import open_image, read_pixels
from gcc_ray.models.source import ModelSource
from gcc_ray.tuning.trial import Memo, Trial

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
        self.replica = ModelSource(model, precision=precision).load()
        self.model = Memo(self.replica, out / "cache" / f"{model}-{precision}".replace("/", "-"))
        files = list(find_images([folder]))
        files = [files[i] for i in np.random.default_rng(seed).permutation(len(files))]
        self.choosing, self.reporting = files[: len(files) // 2], files[len(files) // 2 :]
        self._seed = seed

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
