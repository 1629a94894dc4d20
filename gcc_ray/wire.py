"""The JSON that the service sends and the client reads."""

from typing import Any

from pydantic import BaseModel

from gcc_ray.errors import GCCRayError
from gcc_ray.histogram import Histogram


class Problem(BaseModel):
    code: str
    message: str

    @classmethod
    def of(cls, error: GCCRayError) -> "Problem":
        return cls(code=error.code, message=str(error))


class Failure(BaseModel):
    """The body of every response that is not a 200."""

    error: Problem


class Score(BaseModel):
    index: int
    label: str
    score: float


class Prediction(BaseModel):
    """One image's answer, or its `error`. Fields that were never set are left out of the JSON.

    `exact` says that it is the model's own output. Otherwise it was recovered, and `expected_agreement`
    is the chance that the exact answer has the same top class, once the service has learnt that.
    """

    name: str
    exact: bool = False
    expected_agreement: float | None = None
    top: list[Score] = []
    error: Problem | None = None


class Classification(BaseModel):
    model: str
    predictions: list[Prediction]


class WorkerStatus(BaseModel):
    """`state` is ready, starting, restarting, stalled or probation. `cause` is that of the last restart."""

    id: int
    pid: int | None
    node: str | None
    device: str | None
    state: str
    restarts: int
    stragglers: int
    service_times: Histogram
    cause: str | None


class Counters(BaseModel):
    """Images by outcome, then evaluations of the model: all, and those beyond the first try."""

    exact: int = 0
    recovered: int = 0
    failed: int = 0
    evaluations: int = 0
    spares: int = 0
    hedges: int = 0
    retries: int = 0


class CoordinatorStatus(BaseModel):
    id: int
    pid: int
    queue_depth: int
    requests_in_flight: int
    counters: Counters
    audit_samples: int
    audited_agreement: float | None


class Status(BaseModel):
    """`cause` says why the service is not ready. The figures are totals over the coordinators."""

    model: str
    code: str
    ready: bool
    cause: str | None
    settings: dict[str, Any]
    counters: Counters
    queue_depth: int
    audited_agreement: float | None
    workers: list[WorkerStatus]
    coordinators: list[CoordinatorStatus]
