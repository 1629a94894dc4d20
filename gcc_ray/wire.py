"""The JSON that the service sends and the client reads."""

from base64 import b64decode
from struct import iter_unpack
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field
from pydantic.json_schema import SkipJsonSchema

from gcc_ray.errors import GCCRayError
from gcc_ray.histogram import Histogram

# A header of /livez. It names the cells behind the same address that have just gone silent.
SILENT_CELLS = "X-Silent-Cells"
# A header of every model route.
MODEL_VERSION = "X-Model-Version"
# A response of one JSON object on each line.
NDJSON = "application/x-ndjson"


def _floats(given: Any) -> Any:
    return [value for (value,) in iter_unpack("<f", b64decode(given))] if isinstance(given, str) else given


class Problem(BaseModel):
    code: str
    message: str

    @classmethod
    def of(cls, error: GCCRayError) -> "Problem":
        return cls(code=error.code, message=str(error).encode(errors="replace").decode())


class Failure(BaseModel):
    """The body of every response that is not a 200."""

    error: Problem


class Score(BaseModel):
    index: int
    label: str
    score: float


class _Result(BaseModel):
    """One input's answer. The client adds the `request_id`, and the milliseconds of that request's stages.

    Those two are left out of dumps and comparisons, since they are not part of the answer.
    """

    request_id: SkipJsonSchema[str | None] = Field(None, exclude=True)
    timings: SkipJsonSchema[dict[str, float]] = Field({}, exclude=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.model_dump() == other.model_dump()


Vector = Annotated[list[float], BeforeValidator(_floats, json_schema_input_type=list[float] | str)]


class Prediction(_Result):
    """One image's answer, or its `error`. Fields that were never set are left out of the JSON.

    `exact` says that it is the model's own output. Otherwise it was `recovered_by` some other read, and
    `expected_agreement` is the chance that the exact answer agrees with it, once the service has learnt that.
    """

    name: str
    exact: bool = False
    expected_agreement: float | None = None
    recovered_by: str | None = None
    top: list[Score] = []
    embedding: Vector = []
    error: Problem | None = None
    # The client copies these from the response, since it may join several into one list.
    late: SkipJsonSchema[bool] = False
    model_version: SkipJsonSchema[str | None] = None


class Classification(BaseModel):
    """The answers to one request, which all come from one `model_version`. `late` is there only if it was."""

    model: str
    model_version: str | None = None
    warnings: list[str] = []
    predictions: list[Prediction]
    late: bool = False


class Embedding(_Result):
    """One input's vector, which is not normalised, or its `error`.

    Unless it is `exact`, it was `recovered_by` some other read, with the `expected_cosine` to the exact one.
    """

    name: str
    exact: bool = False
    expected_cosine: float | None = None
    recovered_by: str | None = None
    embedding: Vector = []
    error: Problem | None = None
    late: SkipJsonSchema[bool] = False
    model_version: SkipJsonSchema[str | None] = None


class Embeddings(BaseModel):
    model: str
    embeddings: list[Embedding]
    late: bool = False
    model_version: str | None = None


class ReloadStep(BaseModel):
    step: str


class ModelChange(BaseModel):
    """What a reload did to one model. An `updated` one has new settings, and has kept its workers."""

    model: str
    change: Literal["unchanged", "updated", "replaced", "added", "removed"]
    model_version: str | None = None

    def __str__(self) -> str:
        return f"{self.model} is {self.change}" + f", at version {self.model_version}" * bool(
            self.model_version
        )


class Reloaded(BaseModel):
    models: list[ModelChange]


class ModelStatus(BaseModel):
    """One served model. It `offers` some of these: classes, zero-shot classes, image vectors, and text vectors."""

    name: str
    ready: bool
    cause: str | None
    offers: list[str]
    model_version: str | None = None


class WorkerStatus(BaseModel):
    """One worker.

    `state` is ready, starting, restarting, stalled, probation or disagreeing. `cause` says why it is disagreeing, or
    else why it last restarted. `expected_ms` is its time for one image. If it is `interruptible`, its calls can be
    dropped. It has a `batch_limit` while it is short of memory. Its `transport` is direct or ray.
    """

    id: int
    pid: int | None
    node: str | None
    device: str | None
    state: str
    restarts: int
    stragglers: int
    service_times: Histogram
    cause: str | None
    expected_ms: float | None = None
    interruptible: bool | None = None
    batch_limit: int | None = None
    transport: str | None = None


class ReadStatus(BaseModel):
    """One way to an answer: `exact`, a thumbnail's size such as `160x160`, `merged` with the tokens that each block
    merges, `twin` with or without a size, or the code's own decoding.

    `cause` says why it was put out of use.
    """

    name: str
    in_use: bool
    answers: int
    expected_ms: float | None
    audit_samples: int
    audited_agreement: float | None
    cause: str | None = None


class AgreementStatus(BaseModel):
    """An agreement that callers have `asked` one coordinator for, and the answers that they got.

    Images are now first given the `read`, which is `exact` until enough is known, and each takes so much `work`
    in exact reads. On the audit's samples, that gives the `audited_agreement`. Each set of labels has its own.
    """

    coordinator: int
    asked: float
    exact: int
    recovered: int
    read: str
    work: float
    audit_samples: int
    audited_agreement: float | None


class Counters(BaseModel):
    """The service's counts.

    First come images by outcome, and then the shards that were sent to the model for requests: all of them, and
    those beyond the first try. `audits` are the audit's own shards, and `dropped` are calls. The rest are requests
    that had a deadline. The `refused` are among the `late`. Last come the requests that got a 503, and those left
    out of the log.
    """

    exact: int = 0
    recovered: int = 0
    failed: int = 0
    evaluations: int = 0
    spares: int = 0
    hedges: int = 0
    retries: int = 0
    refinements: int = 0
    audits: int = 0
    dropped: int = 0
    on_time: int = 0
    late: int = 0
    refused: int = 0
    unavailable: int = 0
    unlogged: int = 0


class CoordinatorStatus(BaseModel):
    id: int
    pid: int
    queue_depth: int
    requests_in_flight: int
    counters: Counters
    audit_samples: int
    audited_agreement: float | None
    reads: list[ReadStatus] = []
    agreements: list[AgreementStatus] = []


class CellStatus(BaseModel):
    """A process that takes requests at `url`. One that coordinates has the same `id` among the coordinators."""

    id: int
    pid: int
    node: str
    url: str | None
    workers: list[int]


class WorkerCall(BaseModel):
    """A call that held some of a request's images. It was sent `sent_ms` after the request arrived, and took `ms`.

    Its `purpose` is original, retry, hedge, spare, refinement or trial. Its `result` is answered, dropped or lost,
    or unfinished if the request ended first.
    """

    worker: int
    purpose: str
    read: str
    sent_ms: float
    ms: float
    result: str


class Served(BaseModel):
    """A request that ended `age_s` ago after `ms`, with its images by outcome.

    One that failed before its images were counted has 1 `failed`. `timings` are the milliseconds of its stages.
    """

    age_s: float
    ms: float
    deadline_ms: float | None
    exact: int
    recovered: int
    failed: int
    id: str = ""
    status: int = 200
    late: bool = False
    caller: str | None = None
    error: Problem | None = None
    timings: dict[str, float] = {}
    calls: list[WorkerCall] = []
    recovered_by: list[str] = []


class LastMinute(BaseModel):
    """The `requests` that ended within the last minute, in all cells, and their images by outcome.

    One is `late` if it missed its deadline, or if the service refused it or could not answer. Any other with a
    deadline is `on_time`, unless its caller left. `images_per_s` is the rate of the last ten seconds.
    """

    requests: int = 0
    on_time: int = 0
    late: int = 0
    exact: int = 0
    recovered: int = 0
    failed: int = 0
    images_per_s: float = 0


class Status(BaseModel):
    """The state of one served model.

    `cause` says why the service is not ready. The figures are totals over the cells that answer.

    `scoring` says what scores mean: a softmax's probabilities, a sigmoid's, or none. `workers_lost` had room in the
    cluster within the last hour, and have none now. `capacity` is the images a second that the workers could read
    exactly.

    `recent` has the latest requests of the last minute, and `earlier_late` the latest late ones before those. A token
    with the role `call` gets only its own requests there, and no worker's `cause`.
    """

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
    on_time_share: float | None = None
    scoring: str = "softmax"
    workers_lost: int = 0
    reads: list[ReadStatus] = []
    cells: list[CellStatus] = []
    preprocessing: str | None = None
    # What the model's files left unsaid, and was taken for granted. If one is wrong, so are the answers.
    assumptions: list[str] = []
    capacity: float = 0
    recent: list[Served] = []
    earlier_late: list[Served] = []
    last_minute: LastMinute = LastMinute()
    # The size that the pool is to have, and why.
    workers_wanted: int = 0
    scaling_reason: str | None = None
    # All of the service's models. The rest is about one of them.
    models: list[ModelStatus] = []
    agreements: list[AgreementStatus] = []
    # A digest of the weights, the preprocessing and the labels, once the model is loaded.
    model_version: str | None = None
