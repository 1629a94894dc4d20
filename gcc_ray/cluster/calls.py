"""What a request's calls to workers were, as plain data that can go to another cell or into a log."""

from math import inf
from typing import NamedTuple, Self

from gcc_ray.scheduling import Call, Purpose
from gcc_ray.scheduling.requests import name_of


class CallRecord(NamedTuple):
    """One call that held some of a request's images. Its moments are seconds from that request's arrival.

    - `began`: when the worker's call before it had ended.
    - `result`: answered, dropped or lost, or unfinished if it was still out when the request ended.
    """

    worker: int
    purpose: str
    read: str
    sent: float
    began: float
    ended: float
    result: str

    @classmethod
    def of(cls, call: Call, worker: int, purpose: Purpose, arrival: float, now: float) -> Self:
        ended = min(call.ended_at, now)
        began = min(max(call.began_at, call.sent_at), ended)
        moments = call.sent_at - arrival, began - arrival, ended - arrival
        return cls(worker, purpose.name.lower(), name_of(call.rung), *moments, call.result)


def seconds_in_calls(calls: list[CallRecord]) -> float:
    """The time for which at least one of the calls was running."""
    total, until = 0.0, -inf
    for began, ended in sorted((call.began, call.ended) for call in calls):
        total, until = total + max(ended - max(began, until), 0), max(until, ended)
    return total
