"""Decides which worker computes what, and when an answer is given. It is given events and the time, and does no I/O.

`Scheduler._next_call` is the rule that says what a free worker does next.
"""

from gcc_ray.scheduling.callers import ANYONE, Caller, Holdings, Turns
from gcc_ray.scheduling.events import (
    Arrived,
    Decisions,
    Draining,
    Event,
    Failed,
    Left,
    PeersRecorded,
    PeersSampled,
    PeersVoted,
    Resized,
    Returned,
    Started,
)
from gcc_ray.scheduling.quality.audit import Audit
from gcc_ray.scheduling.quality.evidence import SharedFindings
from gcc_ray.scheduling.queue.admission import DECODED, Decoding
from gcc_ray.scheduling.queue.lane import BULK_SHARE
from gcc_ray.scheduling.reports import Fingerprint, Hardware, Profile, Report
from gcc_ray.scheduling.requests import EXACT, Answer, Judge, Outcome, Request
from gcc_ray.scheduling.scheduler import Scheduler
from gcc_ray.scheduling.state import Call, Health, Policy, Purpose, Worker
from gcc_ray.scheduling.workers.consensus import Ballot
from gcc_ray.scheduling.workers.deaths import SharedRecords

__all__ = [
    "ANYONE",
    "BULK_SHARE",
    "DECODED",
    "EXACT",
    "Answer",
    "Arrived",
    "Audit",
    "Ballot",
    "Call",
    "Caller",
    "Decisions",
    "Decoding",
    "Draining",
    "Event",
    "Failed",
    "Fingerprint",
    "Hardware",
    "Health",
    "Holdings",
    "Judge",
    "Left",
    "Outcome",
    "PeersRecorded",
    "PeersSampled",
    "PeersVoted",
    "Policy",
    "Profile",
    "Purpose",
    "Report",
    "Request",
    "Resized",
    "Returned",
    "Scheduler",
    "SharedFindings",
    "SharedRecords",
    "Started",
    "Turns",
    "Worker",
]
