"""What the executor needs of a transport."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

from gcc_ray.scheduling import Call, Report
from gcc_ray.worker.work import Work

PROCESS_DIED = "its process died"


@dataclass(frozen=True)
class Failure:
    """Why a worker can take no more calls.

    - `cause`: the reason, in words for the log.
    - `died`: whether its process is gone. Otherwise it has raised an error.
    - `preempted`: whether Ray knows that its node was taken away.
    """

    cause: str
    died: bool = False
    preempted: bool = False


# Both are called on the event loop, and never once the transport is closed.
OnReport = Callable[[Call, Report], None]
OnFailure = Callable[[Failure], None]


class Transport(Protocol):
    """Carries calls to one worker, and its reports back. No method waits for the worker."""

    name: ClassVar[str]

    def send(self, call: Call, work: Work) -> None: ...

    def drop(self, call: Call) -> None:
        """Asks the worker to abandon a call. That still ends with a report, unless the worker is frozen."""

    def close(self) -> None: ...
