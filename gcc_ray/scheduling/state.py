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
from gcc_ray.outputs.answer import Question
from gcc_ray.scheduling.codeword import Codeword
from gcc_ray.scheduling.reports import Hardware, Profile
from gcc_ray.scheduling.requests import EXACT, Answer, Outcome, Request, name_of


class CallShape(NamedTuple):
    """What a call's time depends on: its read, and its number of inputs.

    A call has only one read, since a second would need its own pass through the model.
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
    """How quickly a worker computes.

    - `seconds`: the time of one exact read on its device, which is the median of `recent`.
    - `recent`: the times of its latest calls, each scaled to one exact read.
    - `last`: the shape and the time of its latest call, unless that was a straggler.
    """

    seconds: float = 1.0
    recent: deque[float] = field(default_factory=lambda: deque(maxlen=5))
    last: tuple[CallShape, float] | None = None


@dataclass(eq=False)
class Worker:
    """A place in the pool, which outlives the processes that fill it.

    - `calls`: the running call, and the one that is queued behind it.
    - `start_at`: when its next process is to start.
    - `heard_at`: when it last answered anything, even a ping.
    - `worked_at`: when it last ran the model.
    - `checked_at`: when its answer to the probe input was last compared with the others'.
    - `batch_limit`: the most inputs that its memory holds, while that is under a full batch.
    - `faults`: why it cannot run some variants of the model, by their names.
    - `slow_streak`: its slow calls in a row.
    - `failure_streak`: its restarts in a row with no good call in between.
    - `cause`: why it was last replaced.
    """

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
    """The evidence that an input breaks the model.

    - `digest`: the input's key in the records of deaths, if a worker has died with it.
    - `failures`: the workers whose model failed on it, with the causes.
    """

    digest: bytes = b""
    failures: dict[Worker, str] = field(default_factory=dict)


class FirstRead(NamedTuple):
    """The cheap first read of an input whose request states an agreement.

    - `threshold`: the lead above which the cheap answer is given. It is infinite for a sample, which is always read
      again exactly.
    - `result`: the read and its output, once that is back.
    """

    threshold: float
    result: tuple[Read, Array] | None = None


@dataclass(eq=False, slots=True)
class Item:
    """One input of a request, from when it leaves the queue until it has an outcome.

    - `position`: its position in the request.
    - `index`: its position in the codeword.
    - `unsent`: how many of the shards that it needs are still in the queue.
    - `siblings`: all items of the codeword, itself included.
    - `open`: whether its caller still waits for it.
    - `reads`: the pieces that hold it and have not come back, with their calls.
    - `implicit_deadline`: its deadline, if the request names none.
    - `outcome`: its exact answer, or its error.
    - `small`: its best answer from a cheap read.
    - `needs_exact`: whether cheap reads are ruled out, because the model failed on one or its answer was too unsure.
    - `held_until`: until when the cheap answer is kept back, in case an exact one can be had.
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
    """One entry in a call's batch: an input, a cheap read of one or more inputs, or a coded shard.

    - `items`: the items whose pixels it holds.
    - `rung`: its cheap read, or None if the pixels are read as they are.
    - `shard`: its number in the codeword, or None if it is a read outside the code.
    - `siblings`: all items of that codeword.
    - `source`: the item that it is the exact read of, if any.
    - `mixture`: whether its output has to be decoded.
    - `serves`: the items that wait for it. Under a code with no originals, that is all of the codeword's.
    """

    purpose: Purpose
    items: Sequence[Item]
    rung: Read | None = None
    shard: int | None = None
    siblings: Sequence[Item] = ()
    source: Item | None = field(init=False)
    mixture: bool = field(init=False)
    serves: Sequence[Item] = field(init=False)

    def __post_init__(self) -> None:
        if self.shard is None:
            self.source = None if self.rung else self.items[0]
            self.mixture, self.serves = False, self.items
            return
        layout = self.codeword.layout
        source = layout.sources[self.shard]
        self.mixture = source < 0
        self.source = None if self.mixture else self.siblings[source]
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
    """One message to a worker, with a batch of pieces to run.

    - `optional`: whether it is dropped as soon as other work needs its worker.
    - `began_at`: when it began. One that is queued behind another begins when that one ends.
    - `due_at`: when it is expected to end.
    - `late_at`: when it counts as late. One that is queued behind another is late whenever that one is.
    - `dropped`: whether the worker has been told to abandon it.
    - `result`: how it ended: answered, dropped or lost.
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
    def questions(self) -> dict[int, Question]:
        """What is asked of the named outputs, by the position of the piece."""
        items = enumerate(piece.serves[0] for piece in self.pieces)
        return {at: item.request.questions[item.position] for at, item in items if item.request.questions}

    @property
    def timed(self) -> bool:
        return all(piece.source.request.timed for piece in self.pieces if piece.source)

    @property
    def expected(self) -> float:
        """The seconds that it is expected to take."""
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
        """Whether it has been sent, and has not ended."""
        return self in self.worker.calls
