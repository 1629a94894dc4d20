"""The events that the scheduler is told of, and the decisions that it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf

from gcc_ray.scheduling.quality.evidence import SharedFindings
from gcc_ray.scheduling.reports import Profile, Report
from gcc_ray.scheduling.requests import Request
from gcc_ray.scheduling.state import Call, Worker
from gcc_ray.scheduling.workers.consensus import Ballot
from gcc_ray.scheduling.workers.deaths import SharedRecords


@dataclass(frozen=True)
class Arrived:
    request: Request


@dataclass(frozen=True)
class Left:
    """The caller of a request no longer waits for it."""

    request: Request


@dataclass(frozen=True)
class Returned:
    call: Call
    report: Report


@dataclass(frozen=True)
class Started:
    worker: Worker
    profile: Profile


@dataclass(frozen=True)
class Failed:
    """A worker died, froze, broke or did not start.

    If it went `with_node`, its whole node was lost, so its inputs come under no suspicion.
    """

    worker: Worker
    cause: str
    with_node: bool = False


@dataclass(frozen=True)
class Draining:
    """A worker's node will be taken away at `gone_at`."""

    worker: Worker
    gone_at: float


@dataclass(frozen=True)
class Resized:
    """The pool is to have another number of workers.

    - `size`: the workers that this pool is to have.
    - `places`: the workers that the whole service is to have.
    - `elsewhere`: the workers that are serving in other pools.
    """

    size: int
    places: int = 0
    elsewhere: int = 0


@dataclass(frozen=True)
class PeersVoted:
    """The other pools have said what their workers answer to the probe input."""

    ballots: Sequence[Ballot]


@dataclass(frozen=True)
class PeersRecorded:
    """Another pool has said which inputs its workers died with."""

    records: SharedRecords


@dataclass(frozen=True)
class PeersSampled:
    """Another pool has shared its samples for stated agreements."""

    findings: SharedFindings


Event = (
    Arrived
    | Left
    | Returned
    | Started
    | Failed
    | Draining
    | Resized
    | PeersVoted
    | PeersRecorded
    | PeersSampled
)


@dataclass
class Decisions:
    """What the coordinator is to do now. It asks again after any event, and at `wake_at` at the latest."""

    finished: list[Request] = field(default_factory=list)
    send: list[Call] = field(default_factory=list)
    drop: list[Call] = field(default_factory=list)
    stop: list[Worker] = field(default_factory=list)
    start: list[Worker] = field(default_factory=list)
    wake_at: float = inf
