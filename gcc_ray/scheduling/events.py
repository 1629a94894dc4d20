"""All that the scheduler can be told, and all that it can ask for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf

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
    """The worker died, froze, broke or did not start. One that went `with_node` says nothing of its inputs."""

    worker: Worker
    cause: str
    with_node: bool = False


@dataclass(frozen=True)
class Draining:
    """The worker's node will be taken away at `gone_at`."""

    worker: Worker
    gone_at: float


@dataclass(frozen=True)
class Resized:
    """This pool is to have `size` of the service's `places` for workers.

    `elsewhere` counts those that serve in other pools.
    """

    size: int
    places: int = 0
    elsewhere: int = 0


@dataclass(frozen=True)
class PeersVoted:
    """What the other pools' workers answer to the probe input."""

    ballots: Sequence[Ballot]


@dataclass(frozen=True)
class PeersRecorded:
    """The inputs that another pool's workers died with."""

    records: SharedRecords


Event = Arrived | Left | Returned | Started | Failed | Draining | Resized | PeersVoted | PeersRecorded


@dataclass
class Decisions:
    """What the coordinator is to do now. It asks again after any event, and at `wake_at` at the latest."""

    finished: list[Request] = field(default_factory=list)
    send: list[Call] = field(default_factory=list)
    drop: list[Call] = field(default_factory=list)
    stop: list[Worker] = field(default_factory=list)
    start: list[Worker] = field(default_factory=list)
    wake_at: float = inf
