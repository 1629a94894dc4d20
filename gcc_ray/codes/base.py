"""What every code has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gcc_ray.errors import ConfigError

Array = NDArray[Any]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Decoded:
    """What a code makes of the outputs that came back.

    - `values` (k, ...): the best estimate of every input's output, even a missing one's.
    - `exact` (k,): whether each is the function's own value.
    - `missing` (k,): whether no surviving shard says anything of it.
    """

    values: Array
    exact: Mask
    missing: Mask


class Read(ABC):
    """A cheaper way to read one input, whose output stands in for the exact one.

    It changes the input, or uses a variant of the model, or both. Calling it makes the change to the input.
    """

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def variant(self) -> str:
        """The name of the model's variant that makes this read, or nothing for the model itself."""
        return ""

    @property
    def rank(self) -> int:
        """Where the audit cannot tell two reads apart, the one of the higher rank is taken to agree more often."""
        return 0

    @abstractmethod
    def __call__(self, inputs: Array) -> Array: ...


@dataclass(frozen=True)
class VariantRead(Read):
    """A read by a variant of the model. `change` is another read, such as a thumbnail, that makes its input."""

    variant: str = ""
    rank: int = 1
    change: Read | None = None

    @cached_property
    def name(self) -> str:
        return f"{self.variant} {self.change.name}" if self.change else self.variant

    def __call__(self, inputs: Array) -> Array:
        return self.change(inputs) if self.change else inputs


@dataclass(frozen=True, eq=False)
class Code(ABC):
    """Turns k inputs into n shards, and the outputs of any of the shards into k outputs."""

    # Whether a service may vary the code's rate with its load, and refuse what no rate can carry.
    elastic: ClassVar[bool] = False

    k: int
    n: int

    def __post_init__(self) -> None:
        if not (isinstance(self.k, Integral) and isinstance(self.n, Integral) and 1 <= self.k <= self.n):
            raise ConfigError(f"a code needs whole numbers with 1 <= k <= n, not k={self.k}, n={self.n}")

    def encode(self, inputs: ArrayLike) -> Array:
        """Makes the shards (n, ...) from the inputs (k, ...)."""
        inputs = np.asarray(inputs)
        if inputs.shape[:1] != (self.k,):
            raise ConfigError(f"the code takes {self.k} inputs along the first axis, not {inputs.shape}")
        if inputs.dtype.kind not in "buifc":
            raise ConfigError(f"the inputs must be numbers, not {inputs.dtype}")
        return self._encode(inputs)

    def decode(self, outputs: ArrayLike, survivors: Iterable[int]) -> Decoded:
        """Estimates the k outputs from those of the surviving shards.

        `outputs[i]` is the function's value on shard `survivors[i]`. Any order will do.
        """
        outputs, shards = np.asarray(outputs), self._checked(survivors)
        if outputs.shape[:1] != shards.shape:
            raise ConfigError(f"{len(shards)} survivors need as many outputs, not the shape {outputs.shape}")
        order = np.argsort(shards)
        outputs, shards = outputs[order].astype(precision(outputs), copy=False), shards[order]
        values = self._estimate(outputs, shards)
        rows, first = np.unique(self.sources[shards], return_index=True)
        rows, first = rows[rows >= 0], first[rows >= 0]
        values[rows] = outputs[first]
        exact = np.zeros(self.k, bool)
        exact[rows] = True
        return Decoded(values, exact, self.missing(shards))

    def missing(self, survivors: Iterable[int]) -> Mask:
        """A mask (k,) of the inputs of which these shards say nothing."""
        return np.asarray(~self.carries[list(survivors)].any(axis=0))

    def resized(self, k: int) -> "Code":
        """The code for a batch of another size, at the same redundancy rounded up."""
        return self if k == self.k else self._resized(k, -(-k * self.n // self.k))

    def sharder(self, inputs: Sequence[Array]) -> Callable[[int], Array]:
        """A function from a shard's index to that shard, for a caller that may not need them all."""
        return self.encode(np.stack(inputs)).__getitem__

    def ladder(self, shape: Sequence[int]) -> Sequence[Read]:
        """The small reads that may take the place of an input of this shape, largest first."""
        return ()

    def rung(self, shard: int, shape: Sequence[int]) -> Read | None:
        """The small read that a shard holds of each of its inputs, or None if the shard has the inputs' full size."""
        return None

    @property
    def name(self) -> str:
        """The name that recovered answers give in `recovered_by`."""
        return type(self).__name__.lower()

    @property
    @abstractmethod
    def sources(self) -> Indices:
        """For each of the n shards, the input that it equals, or -1 for a spare."""

    @property
    @abstractmethod
    def carries(self) -> Mask:
        """A mask (n, k) of whether a shard holds enough of an input to say something about it."""

    @cached_property
    def neighbours(self) -> Mask:
        """A mask (n, n) of the shards that stand in for one another, and so should not be lost together."""
        return np.asarray((self.carries @ self.carries.T) & ~np.eye(self.n, dtype=bool))

    @abstractmethod
    def _encode(self, inputs: Array) -> Array: ...

    @abstractmethod
    def _estimate(self, outputs: Array, survivors: Indices) -> Array:
        """Estimates all outputs, as a new array (k, ...), from ascending survivors.

        `decode` writes the exact rows over it.
        """

    def _resized(self, k: int, n: int) -> Self:
        return replace(self, k=k, n=n)

    def _checked(self, survivors: Iterable[int]) -> Indices:
        shards = np.array(list(survivors))
        if shards.size == 0:
            raise ConfigError("there is nothing to decode: at least one shard must survive")
        if shards.ndim != 1 or shards.dtype.kind not in "iu" or shards.min() < 0 or shards.max() >= self.n:
            raise ConfigError(
                f"survivors must be shard indices from 0 to {self.n - 1}, not {shards.tolist()}"
            )
        if len(set(shards.tolist())) < len(shards):
            raise ConfigError(f"a survivor is listed twice in {shards.tolist()}")
        return shards.astype(np.intp)


def precision(array: Array) -> np.dtype[Any]:
    """The floating type to compute in: float32 for float32 and for pixels, float64 for float64."""
    return np.result_type(array.dtype, np.float32)
