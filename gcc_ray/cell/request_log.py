"""Logs the requests that were late, were refused or failed. Trouble comes in floods, so the rate is limited."""

import asyncio
from collections import Counter
from collections.abc import Callable
from math import inf

from gcc_ray.cell.timeline import Ended
from gcc_ray.display.logs import LogEvent
from gcc_ray.wire import Served

# The lines that may come at once, for each kind of trouble.
BURST = 20
# The lines a second after that.
RATE = 1.0
# Seconds after which the requests that were left out are counted in a line.
SUMMARY_AFTER = 2.0


class RequestLog:
    """Logs troubled requests within a limit on the rate. `left_out` counts those that got no line."""

    def __init__(self, log: Callable[[LogEvent], None]) -> None:
        self.left_out = 0
        self._log, self._unreported = log, Counter[str]()
        self._full_at: dict[str, float] = {}  # When each kind has its whole burst again.

    def note(self, request: Ended) -> None:
        if not (trouble := request.trouble):
            return
        full_at = max(self._full_at.get(trouble.code, -inf), request.at) + 1 / RATE
        if full_at <= request.at + BURST / RATE:
            self._full_at[trouble.code], served = full_at, request.served(request.at)
            details = served.model_dump(exclude={"age_s", "id"}, exclude_none=True)
            self._log(
                LogEvent(
                    "warning", trouble.code, f"{trouble.message} [{_details(served)}]", served.id, details
                )
            )
            return
        if not self._unreported:
            asyncio.get_running_loop().call_later(SUMMARY_AFTER, self._summarise)
        self._unreported[trouble.code] += 1
        self.left_out += 1

    def _summarise(self) -> None:
        counts = ", ".join(f"{count} {code}" for code, count in self._unreported.most_common())
        total, self._unreported = self._unreported.total(), Counter()
        self._log(
            LogEvent(
                "warning", "requests_left_out", f"{total} more requests were left out of the log: {counts}"
            )
        )


def _details(served: Served) -> str:
    parts = [
        f"status {served.status} to {served.caller}" if served.caller else f"status {served.status}",
        ", ".join(f"{stage} {ms:.0f} ms" for stage, ms in served.timings.items()),
        *(
            f"worker {call.worker}: {call.purpose}, {call.read}, at {call.sent_ms:.0f} ms, "
            f"{call.result} after {call.ms:.0f} ms"
            for call in served.calls
        ),
        *(f"recovered by {read}" for read in served.recovered_by),
    ]
    return "; ".join(parts)
