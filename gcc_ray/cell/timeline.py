"""What has happened to one request, and when. The header `Server-Timing`, the log and the traces all come from this."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gcc_ray.cluster.calls import CallRecord, seconds_in_calls
from gcc_ray.errors import RateLimitedError
from gcc_ray.scheduling import ANYONE, Answer, Caller, Outcome
from gcc_ray.wire import Problem, Served, WorkerCall

# The most characters of a caller's own id that are kept.
LONGEST_ID = 200
# The most calls of one request that the status and the log show.
MOST_CALLS = 20


@dataclass(slots=True)
class Timeline:
    """The times and the results of one request. Durations are in seconds.

    - `began`: when it began to arrive, by the monotonic clock.
    - `proxied`: whether it came through Serve's proxy.
    - `caller`: its token's name and weight.
    - `rate`: its token's most images a second, if there is a limit.
    - `received`: how long its body took to arrive and be parsed.
    - `decoding`: how long its images took to decode.
    - `answering`: how long it waited for workers, with their calls.
    - `encoding_texts`: how long it waited for its texts' vectors.
    - `calls`: the workers' calls that held its images.
    - `bulk`: whether it asks for exact answers and names no deadline, so that only the service's applies.
    - `results`: for each image, the read that answered it, or its error.
    """

    began: float
    proxied: bool = False
    caller: Caller = ANYONE
    rate: float | None = None
    received: float | None = None
    decoding: float = 0
    answering: float = 0
    encoding_texts: float = 0
    calls: list[CallRecord] = field(default_factory=list)
    deadline: float | None = None
    bulk: bool = False
    late: bool = False
    results: Sequence[str | Problem] = ()

    def answered(self, outcomes: Sequence[Outcome]) -> None:
        self.results = [each.read if isinstance(each, Answer) else Problem.of(each) for each in outcomes]

    def timings(self, total: float) -> dict[str, float]:
        """The milliseconds of each stage, of a request that has taken `total` seconds."""
        in_calls = seconds_in_calls(self.calls)
        return {
            "receive": 1000 * (total if self.received is None else self.received),
            "decode": 1000 * self.decoding,
            "queue": 1000 * max(self.answering - in_calls, 0),
            "model": 1000 * (in_calls + self.encoding_texts),
            "total": 1000 * total,
        }


@dataclass(slots=True)
class Ended:
    """A request that has had its response.

    - `at`: when, by the monotonic clock.
    - `caller`: its token's name, if it had one.
    """

    timeline: Timeline
    at: float
    id: str
    route: str
    status: int
    caller: str | None
    error: Problem | None

    @property
    def seconds(self) -> float:
        return self.at - self.timeline.began

    @property
    def missed(self) -> bool:
        """Whether it missed its deadline, or the service refused it or could not answer."""
        return is_missed(self.status, self.timeline.late, self.error)

    def images(self) -> tuple[int, int, int]:
        """Counts its exact, recovered and failed images. If it failed before they were counted, one has failed."""
        exact = recovered = failed = 0
        for result in self.timeline.results:
            if not isinstance(result, str):
                failed += 1
            elif result == "exact":
                exact += 1
            else:
                recovered += 1
        if self.status != 200 and not self.timeline.results:
            failed = 1
        return exact, recovered, failed

    @property
    def trouble(self) -> Problem | None:
        """What went wrong with it, for the log. It is None if nothing did."""
        if self.error:
            return self.error
        if self.status == 499:
            return Problem(code="abandoned", message="the caller left before the answer")
        for at, result in enumerate(self.timeline.results):
            if isinstance(result, Problem):
                return Problem(code=result.code, message=f"image {at}: {result.message}")
        if self.timeline.late:
            return Problem(
                code="late", message=f"missed its deadline of {1000 * (self.timeline.deadline or 0):g} ms"
            )
        return None

    def served(self, now: float) -> Served:
        """Describes it for the status and the log."""
        timeline = self.timeline
        reads = [result for result in timeline.results if isinstance(result, str)]
        exact, recovered, failed = self.images()
        # If there are too many calls to show, the first tries that were answered are left out first.
        calls = sorted(
            timeline.calls, key=lambda call: (call.purpose, call.result) == ("original", "answered")
        )
        return Served(
            age_s=round(now - self.at, 3),
            ms=round(1000 * self.seconds, 1),
            deadline_ms=None if timeline.deadline is None else 1000 * timeline.deadline,
            exact=exact,
            recovered=recovered,
            failed=failed,
            id=self.id[:LONGEST_ID],
            status=self.status,
            late=timeline.late,
            caller=self.caller,
            error=trouble if (trouble := self.trouble) and trouble.code != "late" else None,
            timings={stage: round(ms, 1) for stage, ms in timeline.timings(self.seconds).items()},
            calls=[_shown(call) for call in sorted(calls[:MOST_CALLS], key=lambda call: call.sent)],
            recovered_by=sorted(set(reads) - {"exact"}),
        )


def is_missed(status: int, late: bool, error: Problem | None) -> bool:
    """Whether a request counts against the share on time. A caller's own mistake, excess or departure does not."""
    if error and error.code == RateLimitedError.code:
        return False
    return status == 429 or status >= 500 or (late and status != 499)


def _shown(call: CallRecord) -> WorkerCall:
    sent, took = round(1000 * call.sent, 1), round(1000 * (call.ended - call.sent), 1)
    return WorkerCall(
        worker=call.worker, purpose=call.purpose, read=call.read, sent_ms=sent, ms=took, result=call.result
    )
