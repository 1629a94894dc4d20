"""The scheduler's records of workers, inputs and calls. Times are seconds on the caller's clock."""

from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from math import inf
from typing import Self

import numpy as np

from gcc_ray.codes.base import Array, Rung
from gcc_ray.codes.twin import TwinRead
from gcc_ray.histogram import Histogram
from gcc_ray.scheduling.codeword import Codeword
from gcc_ray.scheduling.reports import Hardware, Profile
from gcc_ray.scheduling.requests import EXACT, Answer, Outcome, Request, name_of

# How many inputs a call holds, by the name of their read.
Load = Mapping[str, int]


@dataclass(frozen=True)
class Policy:
    """The settings of the same names, which `config.Settings` describes."""

    hedge_budget: float = 0.1
    min_agreement: float = 0.0
    isolate: bool = False
    worker_batch: int = 8
    stall_s: float = 15.0


class Health(StrEnum):
    RESTARTING = auto()
    STARTING = auto()
    READY = auto()
    PROBATION = auto()
    DISAGREEING = auto()


@dataclass(eq=False)
class Speed:
    """`seconds` for one exact read: the median of the `recent` calls, each scaled to that."""

    seconds: float = 1.0
    recent: deque[float] = field(default_factory=lambda: deque(maxlen=5))
    last: tuple[Load, float] | None = None


@dataclass(eq=False)
class Worker:
    """A place in the pool. It outlives the processes that fill it."""

    id: int
    state: Health = Health.RESTARTING
    profile: Profile = field(default_factory=lambda: Profile("", Hardware(""), {}))
    speed: Speed = field(default_factory=Speed)
    call: "Call | None" = None
    start_at: float = -inf
    heard_at: float = -inf
    worked_at: float = -inf
    checked_at: float = -inf
    batch_limit: int | None = None
    twin_fault: str | None = None
    slow_streak: int = 0
    failure_streak: int = 0
    cause: str | None = None
    restarts: int = 0
    stragglers: int = 0
    service_times: Histogram = field(default_factory=Histogram)


@dataclass
class Suspicion:
    """The failures in which an input had a part. From the first on, it is only ever tried alone."""

    since: float = -inf
    deaths: int = 0
    accusers: dict[Worker, str] = field(default_factory=dict)
    probed_until: float = -inf


class Stage(Enum):
    QUEUED = auto()  # A shard that it needs has not been sent.
    RUNNING = auto()  # All that can be done for it is under way.
    LATE = auto()  # Its exact read is overdue, and a hedge could be in time.
    LOST = auto()  # It must be read again.
    ROUGH = auto()  # It has a small read's answer, and there is time for the exact one.
    CLOSED = auto()  # Nobody waits for it.


@dataclass(eq=False)
class Item:
    """Input `index` of a codeword, and the (request, position) of everyone who waits for it.

    `mates` are all the codeword's items, and `unsent` counts the shards that it waits for in a line.
    `patience` is the deadline of those who name none. `spoilt` means that a read of it failed, or was not
    sure enough, so that only the exact one will do.
    """

    codeword: Codeword
    index: int
    key: bytes | None
    waiters: list[tuple[Request, int]]
    mates: Sequence["Item"] = ()
    stage: Stage = Stage.QUEUED
    unsent: int = 0
    reads: list[tuple["Piece", "Call"]] = field(default_factory=list)
    patience: float = -inf
    outcome: Outcome | None = None
    small: Answer | None = None
    spoilt: bool = False
    suspicion: Suspicion | None = None

    @property
    def input(self) -> Array:
        return self.codeword.inputs[self.index]

    @property
    def open(self) -> bool:
        return self.outcome is None and bool(self.waiters)

    @property
    def may_shrink(self) -> bool:
        named = all(request.deadline is not None and not request.exact for request, _ in self.waiters)
        return named and not self.spoilt

    def deadline_of(self, request: Request) -> float:
        if request.deadline is not None:
            return request.deadline
        return inf if self.unsent else self.patience

    @property
    def deadline(self) -> float:
        return min((self.deadline_of(request) for request, _ in self.waiters), default=inf)


@dataclass(eq=False)
class Piece:
    """One input for the model. It shows the pixels of `items`: at a `rung`'s size, or else at their own.

    It is a `shard` of the codeword whose items are `mates`, or a read outside the code: of one item,
    or of a stack of several.
    """

    items: Sequence[Item]
    rung: Rung | None = None
    shard: int | None = None
    mates: Sequence[Item] = ()

    @classmethod
    def of(cls, mates: Sequence[Item], shard: int) -> Self:
        codeword = mates[0].codeword
        items = [mates[i] for i in codeword.layout.carried[shard]]
        return cls(items, codeword.code.rung(shard, codeword.inputs[0].shape), shard, mates)

    @property
    def codeword(self) -> Codeword:
        return (self.items or self.mates)[0].codeword

    @property
    def mixture(self) -> bool:
        """Whether its output has to be decoded."""
        return self.shard is not None and self.codeword.layout.sources[self.shard] < 0

    @property
    def by_twin(self) -> bool:
        return isinstance(self.rung, TwinRead)

    @property
    def source(self) -> Item | None:
        """The item that it is the exact read of."""
        if self.rung or self.mixture:
            return None
        return self.items[0] if self.shard is None else self.mates[self.codeword.layout.sources[self.shard]]

    @property
    def serves(self) -> Sequence[Item]:
        """Without originals, every shard has a part in every answer."""
        return self.items if self.shard is None or self.codeword.layout.systematic else self.mates

    @property
    def wanted(self) -> bool:
        return any(item.open for item in self.serves)

    def input(self) -> Array:
        if self.shard is not None and self.mixture:
            return self.codeword.shard(self.shard)
        if self.rung and len(self.items) > 1:
            return self.rung(np.stack([item.input for item in self.items]))
        item = self.source or self.items[0]
        return self.rung(item.input) if self.rung else item.input


class Purpose(Enum):
    ORIGINAL = auto()  # A first try, exact or small.
    TRIAL = auto()  # A suspect alone, on a worker that has worked since it came under suspicion.
    RESCUE = auto()
    HEDGE = auto()
    REFINEMENT = auto()  # The exact read, after a small one.
    SPARE = auto()
    AUDIT = auto()
    PROBE = auto()  # The model, on a fixed input.
    PING = auto()  # Nothing at all.


@dataclass(frozen=True)
class Task:
    """A call that is yet to be made. An `optional` one gives way to any that is not."""

    worker: Worker
    purpose: Purpose
    pieces: Sequence[Piece] = ()
    optional: bool = False

    @property
    def load(self) -> Load:
        load: Counter[str] = Counter()
        for piece in self.pieces:
            load[name_of(piece.rung)] += len(piece.items) if piece.rung else 1
        return load or {EXACT: 1}


@dataclass(eq=False)
class Call:
    """One visit to a worker. Once it is `dropped`, the worker has been told to abandon it."""

    worker: Worker
    purpose: Purpose
    pieces: Sequence[Piece]
    optional: bool
    load: Load
    sent_at: float
    due_at: float
    late_at: float
    dropped: bool = False

    @property
    def expected(self) -> float:
        return self.due_at - self.sent_at

    @property
    def by_twin(self) -> bool:
        return any(piece.by_twin for piece in self.pieces)

    @property
    def interruptible(self) -> bool:
        profile = self.worker.profile
        return (profile.twin_reaction if self.by_twin else profile.reaction) is not None

    @property
    def out(self) -> bool:
        return self.worker.call is self

    def inputs(self) -> list[Array]:
        return [piece.input() for piece in self.pieces]
