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
    """A worker's result for one call.

    - `outputs`: one for each piece, or None where the model fails on that piece alone. A dropped call has none.
    - `cause`: why the model failed. If every output is there all the same, the failure was not the inputs' fault.
    - `dropped`: whether the worker abandoned the call.
    - `fingerprint`: the answer to a probe.
    - `batch_limit`: the most inputs that the worker's memory holds, while that is under a full batch.
    - `faults`: why the worker cannot run some variants of the model, by their names.
    - `seconds`: how long the call had the device.
    - `waited`: how long it waited behind the call before it.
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
    """A GPU, or a node's cores, which several workers may share.

    - `lanes`: the calls that it runs at once without slowing any.
    - `overlaps`: whether further calls still add throughput. Work that must be done may then exceed the lanes.
    """

    name: str
    lanes: int = field(default=1, compare=False)
    overlaps: bool = False


@dataclass(frozen=True)
class Profile:
    """What a worker measures of itself when it loads the model.

    - `seconds`: the times of its warm-up calls, by the read's name and the number of inputs.
    - `rungs`: the cheap reads that it can make.
    - `reaction`: the mean wait for a call to be dropped, as a share of that call, or None if calls cannot be dropped.
    - `fingerprint`: its answer to the probe input. A function that is no model has none.
    - `batch_limit`: the most inputs that its memory holds, if that is under a full batch.
    - `variant_reactions`: the `reaction` of each variant of the model that has its own.
    - `faults`: why it cannot run some variants of the model, by their names.
    - `batch_sizes`: the sizes that it pads its batches to, if it does.
    - `has_floor`: whether a call has a least time, as on a GPU, within which further inputs cost nothing.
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
