"""A network with its preprocessing and labels, and running it on a device."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from gcc_ray.codes.base import Array
from gcc_ray.codes.thumbnails import Thumbnail
from gcc_ray.errors import ModelError
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.interruption import Check
from gcc_ray.models.card import ModelCard
from gcc_ray.models.labels import default_labels
from gcc_ray.models.watching import Mark, choose_watch, in_step


@dataclass(frozen=True)
class Classifier:
    """What a `module:factory` may return. `module` takes normalised batches to logits.

    `any_size` says that it also takes smaller images, in less time, so that spares can be thumbnails.
    `channels_last` says that it takes that memory layout, which is faster for convolutions.
    """

    module: torch.nn.Module
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    labels: Sequence[str] | None = None
    any_size: bool = False
    channels_last: bool = False


class Replica:
    """A classifier on one device: pixels from 0 to 255 in, class probabilities out."""

    def __init__(self, classifier: Classifier, device: str = "cpu", precision: str = "float32") -> None:
        self.device = device
        self._dtype = getattr(torch, precision)
        self._layout = torch.channels_last if classifier.channels_last else torch.contiguous_format
        self._module = classifier.module.eval().requires_grad_(False).to(device, self._dtype)
        if classifier.channels_last:
            self._module.to(memory_format=torch.channels_last)
        preprocessing = classifier.preprocessing
        self._mean = torch.tensor(preprocessing.mean, device=device)[:, None, None]
        self._std = torch.tensor(preprocessing.std, device=device)[:, None, None]
        self.sample = np.full(preprocessing.shape, 128, np.uint8)

        classes = len(self([self.sample])[0])
        labels = tuple(map(str, default_labels(classes) if classifier.labels is None else classifier.labels))
        if len(labels) != classes:
            raise ModelError(f"the model has {classes} classes and there are {len(labels)} labels")
        self.card = ModelCard(labels, preprocessing, classifier.any_size and self._takes_thumbnails())
        wait = torch.cuda.synchronize if device == "cuda" else lambda: None
        self._watch, self._checks = choose_watch(lambda: self([self.sample]), wait)

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        """An image (c, h, w) gives (classes,), and a stack of images (m, c, h, w) gives (m, classes).

        `check` is called between the model's layers, if the model allows it.
        """
        if check:
            with self._watch(in_step(check, _cuda_mark, self._checks) if self.device == "cuda" else check):
                return self(shards)
        by_size: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for i, shard in enumerate(shards):
            by_size[shard.shape[-3:]].append(i)
        outputs: dict[int, Array] = {}
        for size, members in by_size.items():
            stacks = [shards[i].reshape(-1, *size) for i in members]
            parts = np.split(self._forward(np.concatenate(stacks)), np.cumsum(list(map(len, stacks)))[:-1])
            for i, part in zip(members, parts, strict=True):
                outputs[i] = part.reshape(*shards[i].shape[:-3], -1)
        return [outputs[i] for i in range(len(shards))]

    @torch.inference_mode()
    def _forward(self, pixels: Array) -> Array:
        # Pixels travel small and are normalised here, which commutes with an encoder whose rows sum to one.
        batch = torch.from_numpy(pixels).to(self.device).to(torch.float32, memory_format=self._layout)
        logits = self._module(batch.div_(255).sub_(self._mean).div_(self._std).to(self._dtype))
        logits = getattr(logits, "logits", logits)
        if not isinstance(logits, torch.Tensor) or logits.ndim != 2 or len(logits) != len(pixels):
            got = tuple(logits.shape) if isinstance(logits, torch.Tensor) else type(logits).__name__
            raise ModelError(f"the model must return logits of the shape ({len(pixels)}, classes), not {got}")
        return np.asarray(logits.float().softmax(dim=1).cpu().numpy())

    def _takes_thumbnails(self) -> bool:
        try:
            for tiles in 2, 3:
                self([Thumbnail.of(self.sample.shape, tiles)(np.stack([self.sample] * tiles))])
        except Exception:
            return False
        return True


def _cuda_mark() -> Mark:
    mark: Mark = torch.cuda.current_stream().record_event()
    return mark
