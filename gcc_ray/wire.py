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


class DetectedObject(Score):
    """An object in a photo. Its `box` is x0, y0, x1, y1, in the upright photo's pixels."""

    box: Annotated[list[float], Field(min_length=4, max_length=4)]


class _Result(BaseModel):
    """What a prediction and an embedding share. The client fills these in from the response's headers.

    They are left out of dumps and comparisons, since they are not part of the answer.

    - request_id: the id of the request that held the input.
    - timings: the milliseconds of that request's stages.
    """

    request_id: SkipJsonSchema[str | None] = Field(None, exclude=True)
    timings: SkipJsonSchema[dict[str, float]] = Field({}, exclude=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.model_dump() == other.model_dump()


Vector = Annotated[list[float], BeforeValidator(_floats, json_schema_input_type=list[float] | str)]


class Prediction(_Result):
    """One image's classes, objects or output, or its error. Fields that were never set are left out of the JSON.

    - exact: whether this is the model's own output.
    - expected_agreement: the chance that the exact answer agrees with a recovered one, once that has been learnt.
    - recovered_by: the cheaper read or the code that gave a recovered answer.
    """

    name: str
    exact: bool = False
    expected_agreement: float | None = None
    recovered_by: str | None = None
    top: list[Score] = []
    objects: list[DetectedObject] = []
    output: Any = None
    embedding: Vector = []
    error: Problem | None = None
    # The client copies these from the response, since it may join several into one list.
    late: SkipJsonSchema[bool] = False
    model_version: SkipJsonSchema[str | None] = None


class Classification(BaseModel):
    """The answers to one request, all from one version of the model. `late` appears only when it is true."""

    model: str
    model_version: str | None = None
    predictions: list[Prediction]
    late: bool = False


class Embedding(_Result):
    """One input's vector, or its error.

    - exact: whether this is the model's own output.
    - expected_cosine: how close a recovered vector is likely to be to the exact one.
    - recovered_by: the cheaper read that gave a recovered vector.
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
    """What a reload did to one model. An `updated` one has new settings, and has kept its workers.

    For one that is `shadowed` or `discarded`, the version is the candidate's.
    """

    model: str
    change: Literal["unchanged", "updated", "replaced", "added", "removed", "shadowed", "discarded"]
    model_version: str | None = None

    def __str__(self) -> str:
        if self.change == "shadowed":
            return f"{self.model} has a candidate, at version {self.model_version}"
        if self.change == "discarded":
            return f"{self.model} no longer has the candidate {self.model_version}"
        if self.model_version:
            return f"{self.model} is {self.change}, at version {self.model_version}"
        return f"{self.model} is {self.change}"


class Reloaded(BaseModel):
    models: list[ModelChange]


class ModelStatus(BaseModel):
    """One served model.

    - cause: why it is not ready.
    - offers: some of classes, zero-shot classes, image vectors, text vectors, named outputs and objects.
    """

    name: str
    ready: bool
    cause: str | None
    offers: list[str]
    model_version: str | None = None


class WorkerStatus(BaseModel):
    """One worker.

    - state: ready, starting, restarting, stalled, probation or disagreeing.
    - cause: why it is disagreeing, or else why it last restarted.
    - expected_ms: its time for one image.
    - interruptible: whether its calls can be dropped while they run.
    - batch_limit: the most images in a batch, while it is short of memory.
    - transport: direct or ray.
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
    """One way of running the model on an image, with its time and its agreement.

    - name: exact; a thumbnail's size, such as 160x160; merged, with the tokens that each block merges; twin, with or
      without a size; or the name of the code.
    - cause: why it was put out of use.
    """

    name: str
    in_use: bool
    answers: int
    expected_ms: float | None
    audit_samples: int
    audited_agreement: float | None
    cause: str | None = None


class AgreementStatus(BaseModel):
    """How one coordinator meets an agreement that callers have asked for. Each token and set of labels has its own.

    - asked: the share of answers that must match the exact model.
    - exact, recovered: the answers that those callers got.
    - read: what images get first. It is exact until enough is known.
    - work: the mean cost of an image, in exact reads.
    - audited_agreement: the share that matches, on the audit's samples.
    """

    coordinator: int
    caller: str | None = None
    asked: float
    exact: int
    recovered: int
    read: str
    work: float
    audit_samples: int
    audited_agreement: float | None


class LabelChange(BaseModel):
    served: str
    candidate: str
    images: int


class CandidateStatus(BaseModel):
    """A new version that reads a sample of the served model's images. Its answers reach no caller.

    - compared: the images that both have answered.
    - agreement: the share of those with the same top label, or the mean cosine of their vectors.
    - lowest_agreement: that of the image on which they differed most.
    - changes: the commonest changes of the top label.
    - failed: the images that only the served model could answer.
    - cause: why it is not ready, or else why the last of those failed.
    - restarts: how often its workers were replaced.
    - expected_ms, served_ms: its time for one exact answer, and the served model's.
    """

    model_version: str | None
    ready: bool
    cause: str | None
    compared: int
    agreement: float | None
    lowest_agreement: float | None
    changes: list[LabelChange]
    failed: int
    workers: list[WorkerStatus]
    restarts: int
    expected_ms: float | None
    served_ms: float | None = None


class Counters(BaseModel):
    """Counts since the start.

    - exact, recovered, failed: images, by their outcome.
    - evaluations: inputs that were sent to the model for requests.
    - spares, hedges, retries, refinements: those of the evaluations that were not first tries.
    - audits: inputs that the audit sent.
    - dropped: calls that were abandoned.
    - on_time, late: requests that had a deadline.
    - refused: those of the late requests that were turned away.
    - unavailable: requests that got a 503.
    - unlogged: troubled requests that got no line in the log.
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
    """A process that takes requests. If it also commands workers, it has the same id among the coordinators."""

    id: int
    pid: int
    node: str
    url: str | None
    workers: list[int]


class WorkerCall(BaseModel):
    """A call to a worker that held some of a request's images.

    - purpose: original, retry, hedge, spare, refinement or trial.
    - sent_ms: when it was sent, counted from the request's arrival.
    - ms: how long it took.
    - result: answered, dropped or lost, or unfinished if the request ended first.
    """

    worker: int
    purpose: str
    read: str
    sent_ms: float
    ms: float
    result: str


class Served(BaseModel):
    """A request that has ended.

    - age_s: how long ago it ended.
    - ms: how long it took.
    - exact, recovered, failed: its images, by their outcome. A request that failed before they were counted has 1
      failed.
    - timings: the milliseconds of its stages.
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
    """Counts of the requests that ended within the last minute, in all cells.

    - late: requests that missed their deadline, or that the service refused or could not answer.
    - on_time: the other requests that had a deadline, unless their caller left.
    - exact, recovered, failed: images, by their outcome.
    - images_per_s: the rate of the last ten seconds.
    """

    requests: int = 0
    on_time: int = 0
    late: int = 0
    exact: int = 0
    recovered: int = 0
    failed: int = 0
    images_per_s: float = 0


class Status(BaseModel):
    """The state of one served model. Its figures are totals over the cells that answer.

    A token with the role `call` sees only its own requests, and no worker's cause.

    - cause: why the service is not ready.
    - scoring: what scores mean, which is softmax, sigmoid or none.
    - workers_lost: workers that the cluster had room for within the last hour, and has no room for now.
    - assumptions: what the model's files left unsaid, and was taken for granted. If one is wrong, so are the answers.
    - capacity: the images a second that the workers could read exactly.
    - recent: the latest requests of the last minute.
    - earlier_late: the latest late requests before those.
    - workers_wanted, scaling_reason: the size that the pool is to have, and why.
    - models: all of the service's models.
    - model_version: a digest of all that decides the answers, once the model is loaded.
    - earlier_version: what release fa9fb17 gave as the same model's version.
    - candidate: the version that `gcc-ray reload --shadow` has loaded, while there is one.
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
    assumptions: list[str] = []
    capacity: float = 0
    recent: list[Served] = []
    earlier_late: list[Served] = []
    last_minute: LastMinute = LastMinute()
    workers_wanted: int = 0
    scaling_reason: str | None = None
    models: list[ModelStatus] = []
    agreements: list[AgreementStatus] = []
    model_version: str | None = None
    earlier_version: str | None = None
    candidate: CandidateStatus | None = None
