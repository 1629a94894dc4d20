"""What a coordinator and its workers are to run: a classifier, or any function."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from gcc_ray.cluster.resources import Demand
from gcc_ray.codes import Code, CodeSpec, Mosaic
from gcc_ray.codes.base import Array
from gcc_ray.interruption import Check
from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import Policy


class Runner(Protocol):
    """The function that a worker holds. `sample` is an input on which it is known to work.

    It may also have `stage(shards)`, which gets the inputs ready while another call runs, and returns the
    rest of the call as a function of the check. With `few_shapes`, it is padded to fewer sizes of batch.
    Its `tasks` are its other functions, by name.
    """

    @property
    def sample(self) -> Array: ...

    @property
    def device(self) -> str: ...

    @property
    def card(self) -> ModelCard | None: ...

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]: ...


class Source(Protocol):
    def load(self, gpu: bool, threads: int) -> Runner: ...


class TwinSource(Protocol):
    def load(self, model: Runner) -> Runner: ...


@dataclass(frozen=True)
class Job:
    """Plain data that equals its copy: otherwise Serve deploys it anew, for ever."""

    source: Source
    code: Code | CodeSpec
    demand: Demand
    policy: Policy
    log_format: str = "text"
    twin: TwinSource | None = None

    def code_for(self, card: ModelCard | None) -> Code:
        if not isinstance(self.code, CodeSpec):
            return self.code
        code = self.code.build(card.any_size, card.scoring) if card else self.code.build(any_size=True)
        # Two images' vectors cannot be told apart in a strip's.
        return replace(code, n=code.k) if card and card.vectors and isinstance(code, Mosaic) else code
