"""What a coordinator and its workers are to run: a model, or any function."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Protocol

from gcc_ray.codes import Code, CodeSpec, Mosaic
from gcc_ray.errors import ModelError
from gcc_ray.models.card import ModelCard
from gcc_ray.models.runner.base import Runner
from gcc_ray.models.snapshot import Snapshot
from gcc_ray.models.source import ModelSource
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.scheduling import Policy
from gcc_ray.twins.source import TwinOf


class Source(Protocol):
    """Something that a worker can load a model or a function from."""

    def load(self, gpu: bool, threads: int) -> Runner: ...


@dataclass(frozen=True)
class Job:
    """What the workers are to run, as plain data. It must equal its copy, or Serve would deploy it anew for ever.

    - `snapshot`: the files that the workers load, if it has any.
    - `shadow`: whether it is a candidate's, whose workers give way to all others.
    """

    source: Source
    code: Code | CodeSpec
    demand: Demand
    policy: Policy
    log_format: str = "text"
    twin: TwinOf | None = None
    transport: Literal["auto", "ray"] = "auto"
    snapshot: Snapshot | None = None
    shadow: bool = False

    @property
    def any_read(self) -> bool:
        """Whether a worker chooses its own cheap reads. A layout that the user has named is the only cheap read."""
        return isinstance(self.code, CodeSpec) and (self.code.name, self.code.layout) == ("mosaic", "auto")

    def pinned(self, card: ModelCard) -> "Job":
        """The same job, for the revision on the hub and the factory's sources that one worker has loaded."""
        if not isinstance(self.source, ModelSource):
            return self
        return replace(self, source=replace(self.source, revision=card.revision, sources=card.sources))

    def within(self, snapshot: Path) -> "Job":
        """The same job, with its files read from that folder."""
        assert isinstance(self.source, ModelSource)
        source = replace(self.source, snapshot=snapshot)
        return replace(self, source=source, twin=self.twin and replace(self.twin, source=source))

    def as_named(self, message: str) -> str:
        """A message with the paths of a snapshot's files as the user has named them."""
        snapshot = self.source.snapshot if isinstance(self.source, ModelSource) else None
        return message.replace(str(snapshot), "") if snapshot else message

    def check(self, card: ModelCard | None) -> None:
        """Raises if the job's code or twin would need numbers that can be mixed, and the model gives none."""
        if not card or card.output.mixable or not isinstance(self.code, CodeSpec):
            return
        if self.twin:
            raise ModelError(f"a twin stands in for classes, and this model gives {card.offers[0]}")
        if self.code.name in ("gcc", "bacc") or self.code.layout != "auto":
            raise ModelError(
                f"this model gives {card.offers[0]}, which no mixture of images can recover; "
                "use the default --code and --layout, or replication"
            )

    def code_for(self, card: ModelCard | None) -> Code:
        """The code that suits a model. Until one is loaded, it is taken to accept images of any size."""
        if not isinstance(self.code, CodeSpec):
            return self.code
        if not card:
            return self.code.build(any_size=True)
        code = self.code.build(card.any_size, card.scoring)
        if isinstance(code, Mosaic) and not card.output.separable:
            return replace(code, n=code.k)
        return code
