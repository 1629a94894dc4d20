"""What the cells of one process have in common."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from gcc_ray.cell.rates import Rates
from gcc_ray.display.logs import LogEvent


@dataclass
class Process:
    """The state of a Serve replica.

    - `name`: its actor's name.
    - `in_use`: says whether requests with deadlines are coming for any of the service's models.
    - `url`: its address, while it takes connections.
    - `started`: it has been able to answer with its deployment's models.
    - `leaving`: Serve has told it to stop.
    - `turning_away`: it fails its readiness probe, so that load balancers send no more.
    - `draining`: the whole service is shutting down.
    - `vacating`: its node has no worker left, in a pool that follows the load.
    """

    name: str
    log_format: str
    in_use: Callable[[], bool] = lambda: False
    url: str | None = None
    started: bool = False
    leaving: bool = False
    turning_away: bool = False
    draining: bool = False
    vacating: bool = False
    rates: Rates = field(default_factory=Rates)
    _events: deque[LogEvent] = field(default_factory=lambda: deque(maxlen=500))

    def log(self, event: LogEvent) -> None:
        event.write(self.log_format)
        self._events.append(event)

    def take_events(self) -> list[LogEvent]:
        """The events that have not been fetched before."""
        return [self._events.popleft() for _ in range(len(self._events))]
