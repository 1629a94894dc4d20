"""All that the scheduler can be told, and all that it can ask for."""

from dataclasses import dataclass, field
from math import inf

from gcc_ray.scheduling.records import Call, Profile, Report, Request, Worker


@dataclass(frozen=True)
class Arrived:
    request: Request


@dataclass(frozen=True)
class Left:
    """The caller no longer waits."""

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
    """The worker died, froze, broke or did not start."""

    worker: Worker
    cause: str


@dataclass(frozen=True)
class Resized:
    """The cluster has room for so many workers."""

    size: int


Event = Arrived | Left | Returned | Started | Failed | Resized


@dataclass
class Decisions:
    """What to do now. Ask again after any event, and at `wake_at` at the latest."""

    finished: list[Request] = field(default_factory=list)
    send: list[Call] = field(default_factory=list)
    drop: list[Call] = field(default_factory=list)
    stop: list[Worker] = field(default_factory=list)
    start: list[Worker] = field(default_factory=list)
    wake_at: float = inf
