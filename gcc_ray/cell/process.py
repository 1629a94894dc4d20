"""What the cells of one process have in common."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from gcc_ray.display.logs import LogEvent


@dataclass
class Process:
    """A Serve replica, by its actor's `name`. It has a `url` while it takes connections.

    It is `leaving` once Serve has told it to stop, and `turning_away` while it asks load balancers to send no more.
    It is `draining` while the whole service shuts down, and `vacating` once its node has no worker left in a pool
    that follows the load. `in_use` says whether deadlines are coming for any of the service's models.
    """

    name: str
    log_format: str
    in_use: Callable[[], bool] = bool
    url: str | None = None
    leaving: bool = False
    turning_away: bool = False
    draining: bool = False
    vacating: bool = False
    _events: deque[LogEvent] = field(default_factory=lambda: deque(maxlen=500))

    def log(self, event: LogEvent) -> None:
        event.write(self.log_format)
        self._events.append(event)

    def take_events(self) -> list[LogEvent]:
        """The events that have not been fetched before."""
        return [self._events.popleft() for _ in range(len(self._events))]
