"""Writes one line of the log for each event that an operator would act on."""

import json
import sys
import traceback
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any

from gcc_ray.errors import one_line
from gcc_ray.text import printable


@dataclass(frozen=True)
class LogEvent:
    level: str
    event: str
    message: str
    request_id: str | None = None
    request: dict[str, Any] | None = None  # Only JSON has it, since the message says the same.
    time: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="milliseconds"))

    def write(self, log_format: str) -> None:
        """Writes the event to standard error. In an actor, that is its file among Ray's logs."""
        if log_format == "json":
            line = json.dumps({name: value for name, value in asdict(self).items() if value is not None})
        else:
            request = f" (request {self.request_id})" if self.request_id else ""
            line = printable(f"{self.time} {self.level.upper():7} {self.message}{request}")
        with suppress(OSError):  # The terminal may have been closed.
            print(line, file=sys.stderr, flush=True)


def fault_event(error: BaseException) -> LogEvent:
    """The event for an exception that gcc-ray's own code should not have raised. Prints its traceback too."""
    traceback.print_exception(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    where = f"{frame.filename.rpartition('/')[2]}:{frame.lineno}"
    return LogEvent("error", "internal_error", f"a fault in gcc-ray: {one_line(error)}, at {where}")
