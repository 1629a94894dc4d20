"""What workers say of themselves and of their calls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import inf

import numpy as np

from gcc_ray.codes.base import Array, Read


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A worker's logits for the probe input. Another sound worker's are within `tolerance` of them."""

    logits: Array
    tolerance: float

    def gap(self, other: "Fingerprint") -> float:
        """The largest difference between two fingerprints, over the largest logit, or over 1 if all are small."""
        if self.logits.shape != other.logits.shape:
            return inf
        return float(np.abs(self.logits - other.logits).max() / max(np.abs(self.logits).max(), 1))

    def matches(self, other: "Fingerprint") -> bool:
        return self.gap(other) <= max(self.tolerance, other.tolerance)


@dataclass(frozen=True)
class Report:
    """A worker's result for a call. An output is None where the model fails on that input alone.

    A `cause` with every output in place means that the model failed once for no fault of the inputs. A call that was
    dropped has no outputs, and a probe has a `fingerprint` in their place. `batch_limit` is the most shards that the
    worker's memory holds, while that is under a full batch. Its `faults` say why it has lost variants of the model,
    by their names.

    `seconds` is how long the call had the device, after it had `waited` behind the call before it.
    """

    outputs: Sequence[Array | None] = ()
    cause: str | None = None
    dropped: bool = False
    fingerprint: Fingerprint | None = None
    batch_limit: int | None = None
    faults: Mapping[str, str] = field(default_factory=dict)
    seconds: float = 0
    waited: float = 0


@dataclass(frozen=True)
class Hardware:
    """A GPU, or a node's cores. It runs `lanes` calls at once without slowing any.

    On one that `overlaps`, further calls still add throughput, so work that must be done may use them.
    """

    name: str
    lanes: int = field(default=1, compare=False)
    overlaps: bool = False


@dataclass(frozen=True)
class Profile:
    """What a worker learns of itself when it loads.

    `seconds` are for calls by (the read's name, inputs). `reaction` is the mean wait for a call to be
    dropped, as a share of that call, or None if it cannot be. A function that is no model
    has no `fingerprint`. A worker with `batch_sizes` pads the images of each read to one of those.
    Unless it `has_floor`, launching a call takes no time, so every further image adds some.
    """

    node: str
    hardware: Hardware
    seconds: Mapping[tuple[str, int], float]
    rungs: Sequence[Read] = ()
    reaction: float | None = None
    fingerprint: Fingerprint | None = None
    batch_limit: int | None = None
    variant_reactions: Mapping[str, float | None] = field(default_factory=dict)
    faults: Mapping[str, str] = field(default_factory=dict)
    batch_sizes: tuple[int, ...] = ()
    has_floor: bool = True
