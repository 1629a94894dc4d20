"""The scheduler's records of workers, inputs and calls. Times are seconds on the caller's clock."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from math import inf
from typing import NamedTuple, Self

import numpy as np

from gcc_ray.codes.base import Array, Read
from gcc_ray.histogram import Histogram
from gcc_ray.scheduling.codeword import Codeword
from gcc_ray.scheduling.reports import Hardware, Profile
from gcc_ray.scheduling.requests import EXACT, Answer, Outcome, Request, name_of


class CallShape(NamedTuple):
    """A call's read and its number of inputs.

    It has one read, since a second size would need its own pass through the model.
    """

    read: str = EXACT
    inputs: int = 1


@dataclass(frozen=True)
class Policy:
    """The scheduler's settings. `Settings` describes each under the same name."""

    hedge_budget: float = 0.1
    min_agreement: float = 0.0
    isolate: bool = False
    worker_batch: int = 32
    stall_s: float = 15.0


class Health(StrEnum):
    RESTARTING = auto()
    STARTING = auto()
    READY = auto()
    PROBATION = auto()
    DISAGREEING = auto()


@dataclass(eq=False)
class Speed:
    """A worker's speed, as the `seconds` of one exact read on its device.

    It is the median of the `recent` calls, each scaled to one read.
    """

    seconds: float = 1.0
    recent: deque[float] = field(default_factory=lambda: deque(maxlen=5))
    last: tuple[CallShape, float] | None = None


@dataclass(eq=False)
class Worker:
    """A place in the pool. It outlives the processes that fill it. `calls` are the running one, and the next."""

    id: int
    state: Health = Health.RESTARTING
    profile: Profile = field(default_factory=lambda: Profile("", Hardware(""), {}))
    speed: Speed = field(default_factory=Speed)
    calls: list["Call"] = field(default_factory=list)
    start_at: float = -inf
    heard_at: float = -inf
    worked_at: float = -inf
    checked_at: float = -inf
    batch_limit: int | None = None
    faults: Mapping[str, str] = field(default_factory=dict)
    slow_streak: int = 0
    failure_streak: int = 0
    cause: str | None = None
    restarts: int = 0
    stragglers: int = 0
    service_times: Histogram = field(default_factory=Histogram)

    @property
    def call(self) -> "Call | None":
        return self.calls[0] if self.calls else None


@dataclass
class Suspicion:
    """The workers that failed on an input, with the causes. If any died with it, its `digest` is on record."""

    digest: bytes = b""
    failures: dict[Worker, str] = field(default_factory=dict)


class FirstRead(NamedTuple):
    """A cheap read for a stated agreement.

    Its answer stands if its lead is above the `threshold`, which a sample's never is.
    """

    threshold: float
    result: tuple[Read, Array] | None = None


@dataclass(eq=False, slots=True)
class Item:
    """One input, at a `position` in its request and at an `index` in its codeword. It is `open` while it is waited for.

    `siblings` are all the codeword's items, and `unsent` counts the shards that it waits for in the queue.
    `implicit_deadline` stands in for the deadline of a request that names none. It `needs_exact` if the model failed
    on a read of it, or if a small one was not sure enough. Its `small` answer is not given before it is
    `held_until`, in case an exact one can be had.
    """

    request: Request
    position: int
    codeword: Codeword
    index: int
    unsent: int
    siblings: Sequence["Item"] = ()
    open: bool = True
    reads: list[tuple["Piece", "Call"]] = field(default_factory=list)
    implicit_deadline: float = -inf
    outcome: Outcome | None = None
    small: Answer | None = None
    needs_exact: bool = False
    suspicion: Suspicion | None = None
    first_read: FirstRead | None = None
    held_until: float = -inf

    @property
    def input(self) -> Array:
        return self.codeword.inputs[self.index]

    @property
    def may_shrink(self) -> bool:
        return self.request.deadline is not None and not (self.request.exact or self.needs_exact)

    @property
    def deadline(self) -> float:
        if self.request.deadline is not None:
            return self.request.deadline
        return inf if self.unsent else self.implicit_deadline


class Purpose(Enum):
    ORIGINAL = auto()  # A first try, exact or small.
    RETRY = auto()  # Another try, which can wait no longer.
    HEDGE = auto()  # Another try, sooner than that.
    SPARE = auto()  # Another read, before any sign of trouble.
    REFINEMENT = auto()  # An exact read of an input whose cheap answer is unsure.
    TRIAL = auto()  # A suspect alone, on a worker that has worked since it came under suspicion.
    AUDIT = auto()
    PROBE = auto()  # The model, on a fixed input.
    PING = auto()  # Nothing at all.


@dataclass(eq=False, slots=True)
class Piece:
    """One input for the model. It shows the pixels of `items`: at a `rung`'s size, or else at their own.

    It is a `shard` of the codeword whose items are `siblings`, or a read outside the code: of one item,
    or of a stack of several.
    """

    purpose: Purpose
    items: Sequence[Item]
    rung: Read | None = None
    shard: int | None = None
    siblings: Sequence[Item] = ()
    # The item that it is the exact read of.
    source: Item | None = field(init=False)
    # Whether its output has to be decoded.
    mixture: bool = field(init=False)
    # The items that wait for it. Without originals, every shard has a part in every answer.
    serves: Sequence[Item] = field(init=False)

    def __post_init__(self) -> None:
        if self.shard is None:
            self.source, self.mixture, self.serves = None if self.rung else self.items[0], False, self.items
            return
        layout = self.codeword.layout
        source = layout.sources[self.shard]
        self.source, self.mixture = (None, True) if source < 0 else (self.siblings[source], False)
        self.serves = self.items if layout.systematic else self.siblings

    @classmethod
    def of(cls, purpose: Purpose, siblings: Sequence[Item], shard: int) -> Self:
        codeword = siblings[0].codeword
        items = [siblings[i] for i in codeword.layout.carried[shard]]
        return cls(purpose, items, codeword.code.rung(shard, codeword.inputs[0].shape), shard, siblings)

    @property
    def codeword(self) -> Codeword:
        return (self.items or self.siblings)[0].codeword

    @property
    def wanted(self) -> bool:
        return any(item.open for item in self.serves)

    def pixels(self) -> Array:
        """The piece's pixels, before its rung shrinks them."""
        if self.mixture and not self.rung:
            assert self.shard is not None
            return self.codeword.shard(self.shard)
        if self.source:
            return self.source.input
        return np.stack([item.input for item in self.items]) if len(self.items) > 1 else self.items[0].input


@dataclass(eq=False, slots=True)
class Call:
    """One message to a worker, with the pieces to run. An `optional` one gives way to any that is not.

    Its moments are set when it is sent. One that is queued behind another counts from that one's end, and is late
    whenever that one is. Once it is `dropped`, the worker has been told to abandon it. Its `result` is answered,
    dropped or lost, once it has ended.
    """

    worker: Worker
    purpose: Purpose
    pieces: list[Piece] = field(default_factory=list)
    optional: bool = False
    sent_at: float = inf
    began_at: float = inf
    due_at: float = inf
    late_at: float = inf
    dropped: bool = False
    ended_at: float = inf
    result: str = "unfinished"

    @property
    def rung(self) -> Read | None:
        return self.pieces[0].rung if self.pieces else None

    @property
    def shape(self) -> CallShape:
        rung = self.rung
        inputs = sum(len(piece.items) for piece in self.pieces) if rung else len(self.pieces)
        return CallShape(name_of(rung), inputs or 1)

    @property
    def items(self) -> list[Item]:
        return [item for piece in self.pieces for item in piece.serves]

    @property
    def tasks(self) -> list[str]:
        return [piece.source.request.task if piece.source else "" for piece in self.pieces]

    @property
    def timed(self) -> bool:
        return all(piece.source.request.timed for piece in self.pieces if piece.source)

    @property
    def expected(self) -> float:
        return self.due_at - self.began_at

    @property
    def variant(self) -> str:
        return rung.variant if (rung := self.rung) else ""

    @property
    def interruptible(self) -> bool:
        profile = self.worker.profile
        return profile.variant_reactions.get(self.variant, profile.reaction) is not None

    @property
    def out(self) -> bool:
        return self in self.worker.calls
