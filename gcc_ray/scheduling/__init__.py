"""Who computes what, and when an answer is given. Time and events come in, decisions go out; no I/O."""

from gcc_ray.scheduling.admission import Admission
from gcc_ray.scheduling.audit import Audit
from gcc_ray.scheduling.pool import Pool
from gcc_ray.scheduling.records import Answer, Call, Outcome, Policy, Report, Request, Worker
from gcc_ray.scheduling.scheduler import Scheduler, Step

__all__ = [
    "Admission",
    "Answer",
    "Audit",
    "Call",
    "Outcome",
    "Policy",
    "Pool",
    "Report",
    "Request",
    "Scheduler",
    "Step",
    "Worker",
]
