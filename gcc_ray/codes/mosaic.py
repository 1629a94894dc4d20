"""The mosaic code: the paper's scheme with systematic points, whose spares join images and do not blend them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gcc_ray.codes.base import Array, Indices, Mask
from gcc_ray.codes.grouped import GroupedCode, resized_centre
from gcc_ray.codes.scoring import Scoring
from gcc_ray.errors import ConfigError

# With fewer classes, projecting a sibling out takes too much of the lost image with it.
MANY_CLASSES = 16


@dataclass(frozen=True, eq=False)
class Mosaic(GroupedCode):
    """A code whose spare shows the images of its group side by side, and which the model reads like any image.

    Inputs are images (k, channels, height, width), and outputs are the scores of classes.

    - `layout`: "strips" shows each image's centre as it is, and "squeezed" shows all of it.
    - `scoring`: the scores are probabilities ("softmax"), independent ones ("sigmoid"), or raw ("none").
    """

    layout: Literal["strips", "squeezed"] = "strips"
    scoring: str = Scoring.SOFTMAX

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.layout not in ("strips", "squeezed"):
            raise ConfigError(f"layout must be 'strips' or 'squeezed', not {self.layout!r}")
        if self.scoring not in list(Scoring):
            raise ConfigError(f"scoring must be one of {', '.join(Scoring)}, not {self.scoring!r}")

    @property
    def name(self) -> str:
        return self.layout

    def missing(self, survivors: Iterable[int]) -> Mask:
        """The inputs that these shards cannot recover.

        A mosaic cannot say which class is whose, so it recovers one image, given all the others.
        """
        shards = self.carries[list(survivors)]
        known = shards[shards.sum(axis=1) == 1].any(axis=0)
        return np.asarray(~known & ~shards[(shards & ~known).sum(axis=1) == 1].any(axis=0))

    def _encode(self, inputs: Array) -> Array:
        return np.stack(list(map(self.sharder(list(inputs)), range(self.n))))

    def _spare(self, images: Array) -> Array:
        height, width = images.shape[-2:]
        widths = [len(columns) for columns in np.array_split(np.arange(width), len(images))]
        strips = [
            resized_centre(image, (height, width if self.layout == "squeezed" else narrow), (height, narrow))
            for image, narrow in zip(images, widths, strict=True)
            if narrow
        ]
        return np.concatenate(strips, axis=-1)

    def _estimate(self, outputs: Array, survivors: Indices) -> Array:
        if outputs.ndim != 2:
            raise ConfigError(f"the outputs must be probabilities (survivors, classes), not {outputs.shape}")
        values = np.full((self.k, outputs.shape[1]), 1 / outputs.shape[1], outputs.dtype)
        known = {i: row for i, row in zip(self.sources[survivors].tolist(), outputs, strict=True) if i >= 0}
        for shard, mosaic in zip(survivors, outputs, strict=True):
            if lost := [i for i in self.groups[shard] if i not in known]:
                siblings = [known[i] for i in self.groups[shard] if i in known]
                values[lost] = self._recovered(mosaic, np.array(siblings)) if siblings else mosaic
        return values

    def _recovered(self, mosaic: Array, siblings: Array) -> Array:
        """Estimates the lost image's scores from the mosaic's and from those of the group's other images.

        A mosaic's logits are close to the mean of its images'. The paper's decoder solves that for the lost one, and
        `_unmix` does better where many classes compete.
        """
        scoring = Scoring(self.scoring)
        mixed, others = scoring.logits(mosaic), scoring.logits(siblings)
        if scoring == Scoring.SOFTMAX and len(mixed) >= MANY_CLASSES:
            return scoring.scores(_unmix(mixed, others))
        return scoring.scores((len(others) + 1) * mixed - others.sum(axis=0))


def _unmix(mosaic: Array, siblings: Array) -> Array:
    """The lost image's logits, from the mosaic's (classes,) and its siblings' (m, classes).

    The images' shares of a mosaic vary, so this measures the siblings' share by least squares, and keeps the
    rest. That fails when the lost image shows a sibling's class, which is told from how little is left:
    `docs/codes.md` has the method by which the weights below were fitted.
    """
    size, classes = len(siblings) + 1, len(mosaic)
    shares = np.linalg.lstsq(siblings.T, mosaic)[0]
    rest, closest = mosaic - shares @ siblings, siblings[shares.argmax()]
    if rest.std() <= 1e-4 * mosaic.std():
        return mosaic
    explained = np.sqrt(max(0, 1 - rest.var() / mosaic.var()))
    peak_over_noise = rest.max() / (rest.std() * np.sqrt(2 * np.log(classes)))
    kinship = closest[rest.argmax()] / max(closest.max(), 1e-9)
    same_class = 12.5 * explained - 3.0 * peak_over_noise + 5.0 * kinship > 6.8
    return np.asarray((2 * mosaic + closest) / 3 if same_class else size * rest)
