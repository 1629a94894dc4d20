"""The things that scheduling speaks of. Times are seconds on the caller's clock."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from typing import TYPE_CHECKING, Literal, NamedTuple

from gcc_ray.codes.base import Array
from gcc_ray.errors import GCCRayError
from gcc_ray.histogram import Histogram

if TYPE_CHECKING:
    from gcc_ray.scheduling.round import Round


@dataclass(frozen=True)
class Policy:
    """The settings of the same names, which `config.Settings` describes."""

    hedge_budget: float = 0.1
    min_agreement: float = 0.0
    isolate: bool = False
    worker_batch: int = 8
    stall_s: float = 15.0


@dataclass(frozen=True)
class Answer:
    output: Array
    exact: bool
    expected_agreement: float | None = None


Outcome = Answer | GCCRayError


@dataclass(eq=False)
class Request:
    """One caller's inputs. Equal `keys` mean equal inputs. With no `deadline`, service times set one."""

    inputs: Sequence[Array]
    keys: Sequence[bytes] | None = None
    deadline: float | None = None
    timeout: float = inf
    exact: bool = False
    outcomes: dict[int, Outcome] = field(default_factory=dict, init=False)
    done: bool = field(default=False, init=False)


@dataclass(frozen=True)
class Report:
    """What a worker makes of a call. An output is None where the model fails on that input alone.

    A `cause` with every output in place means that the model failed once for no fault of the inputs.
    """

    outputs: Sequence[Array | None]
    cause: str | None = None


@dataclass(eq=False)
class Worker:
    """A place in the pool. It outlives the processes that fill it."""

    id: int
    state: Literal["restarting", "starting", "ready", "probation"] = "restarting"
    node: str = ""
    call: "Call | None" = None
    start_at: float = -inf
    heard_at: float = -inf
    worked_at: float = -inf
    slow_streak: int = 0
    failure_streak: int = 0
    cause: str | None = None
    restarts: int = 0
    stragglers: int = 0
    service_times: Histogram = field(default_factory=Histogram)


class Piece(NamedTuple):
    """A round's shard. From n on, the index stands for input `shard - n` itself, sent again."""

    round: "Round"
    shard: int


@dataclass(eq=False)
class Call:
    """One visit to a worker. A probe runs the model on a fixed input, and a ping runs nothing.

    A trial is one input alone, on a worker that has worked since that input came under suspicion.
    """

    worker: Worker
    kind: Literal["work", "trial", "probe", "ping"]
    pieces: Sequence[Piece]
    sent_at: float
    expected: float
    late_at: float

    @property
    def size(self) -> int:
        return max(len(self.pieces), 1)

    def inputs(self) -> list[Array]:
        return [piece.round.input(piece.shard) for piece in self.pieces]
