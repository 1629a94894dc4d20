"""The status as Prometheus metrics."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import nan

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from gcc_ray.autoscaling.autoscaler import reason_label
from gcc_ray.cell.stats import Snapshot
from gcc_ray.histogram import BOUNDS, Histogram
from gcc_ray.wire import CandidateStatus, Status

STATES = ("ready", "stalled", "probation", "disagreeing", "starting", "restarting")
# The fields of `Counters` that are each a metric of their own.
COUNTERS = {
    "evaluations": "Shards sent to the model.",
    "spares": "Spare shards sent.",
    "hedges": "Late images sent again within the hedge budget.",
    "retries": "Missing images sent again.",
    "refinements": "Exact reads of images whose cheap answer was unsure, or was sampled.",
    "audits": "Shards sent for the audit alone.",
    "dropped": "Calls that a worker abandoned when it was told to.",
    "refused": "Requests turned away because they would have missed their deadline.",
    "unlogged": "Late, refused or failed requests that the log left out.",
}

# A metric's samples: the values of its labels, and its own value.
Rows = Iterable[tuple[tuple[object, ...], float]]


def exposition(models: Sequence[tuple[Status, list[Snapshot]]]) -> bytes:
    figures = [_Figures(*model) for model in models]
    return generate_latest(figures[0] if len(figures) == 1 else _ByModel(figures))


@dataclass
class _ByModel(Collector):
    """Collects the metrics of all models. With several, every sample has the label `model`."""

    figures: Sequence["_Figures"]

    def collect(self) -> Iterator[Metric]:
        for alike in zip(*(each.collect() for each in self.figures), strict=True):
            alike[0].samples = [
                sample._replace(labels={"model": each.status.model, **sample.labels})
                for each, family in zip(self.figures, alike, strict=True)
                for sample in family.samples
            ]
            yield alike[0]


@dataclass
class _Figures(Collector):
    """Collects one model's metrics.

    Counters are labelled by cell, as `coordinator`, so that `rate` sees a cell's restart as one counter's reset.
    """

    status: Status
    snapshots: list[Snapshot]

    def collect(self) -> Iterator[Metric]:
        yield from self._of_requests()
        yield from self._of_callers()
        yield from self._of_coordinators()
        yield from self._of_workers()
        yield from self._of_the_service()
        yield from self._of_the_candidate()

    def _of_requests(self) -> Iterator[Metric]:
        durations, timed = [], []
        for snapshot in self.snapshots:
            cell = snapshot.status.id
            # The usual series is there from the start, so that `rate` counts its first request.
            latencies = {("classify", 200): Histogram()} | snapshot.latencies
            durations += [((cell, *key), histogram) for key, histogram in sorted(latencies.items())]
            timed.append(((cell,), snapshot.timed))
        counts = [(key, sum(histogram.counts)) for key, histogram in durations]
        labels = "coordinator route status"
        yield _counter("requests", "Requests.", labels, counts)
        yield _histogram("request_duration_seconds", "From arrival to answer.", labels, durations)
        yield _histogram(
            "deadline_request_duration_seconds", "The same, of answers with a deadline.", "coordinator", timed
        )

        given = [
            ((each.status.id, label or ""), count)
            for each in self.snapshots
            for label, count in each.top_labels.items()
        ]
        yield _counter(
            "top_labels", "Answers by their best label; empty for the rest.", "coordinator label", given
        )

    def _of_callers(self) -> Iterator[Metric]:
        cells = [(snapshot.status.id, snapshot) for snapshot in self.snapshots]

        def by_outcome(*outcomes: str) -> Rows:
            """Every series of a caller is there from its first request, so that a share of none is 0."""
            return [
                ((cell, caller, outcome), each.outcomes.get((caller, outcome), 0))
                for cell, each in cells
                for caller in sorted({caller for caller, _ in each.outcomes})
                for outcome in outcomes
            ]

        requests = [
            ((cell, *key), count) for cell, each in cells for key, count in sorted(each.callers.items())
        ]
        yield _counter(
            "caller_requests", "Requests by their token's name.", "coordinator caller status", requests
        )
        work = [
            ((cell, caller), seconds) for cell, each in cells for caller, seconds in sorted(each.work.items())
        ]
        yield _counter(
            "caller_work_seconds", "The workers' time that a token has taken.", "coordinator caller", work
        )
        labels = "coordinator caller outcome"
        yield _counter("caller_images", "A token's answers.", labels, by_outcome("exact", "recovered"))
        yield _counter(
            "caller_deadlines", "Its requests with a deadline.", labels, by_outcome("on_time", "late")
        )
        refusals = by_outcome("overloaded", "rate_limited")
        yield _counter("caller_refused", "Its requests that got a 429.", "coordinator caller cause", refusals)

    def _of_coordinators(self) -> Iterator[Metric]:
        parts = [snapshot.status for snapshot in self.snapshots]
        counters = [(part.id, part.counters.model_dump()) for part in parts]

        def by_outcome(*outcomes: str) -> Rows:
            return [((cell, outcome), counts[outcome]) for cell, counts in counters for outcome in outcomes]

        labels = "coordinator outcome"
        yield _counter("images", "Images by outcome.", labels, by_outcome("exact", "recovered", "failed"))
        yield _counter("deadlines", "Requests with a deadline.", labels, by_outcome("on_time", "late"))
        answers = [((part.id, read.name), read.answers) for part in parts for read in part.reads]
        yield _counter("answers", "Images by the read that answered them.", "coordinator read", answers)
        for name, meaning in COUNTERS.items():
            yield _counter(
                name, meaning, "coordinator", [((cell,), counts[name]) for cell, counts in counters]
            )

    def _of_workers(self) -> Iterator[Metric]:
        status, workers = self.status, self.status.workers
        stragglers = [((worker.id,), worker.stragglers) for worker in workers]
        yield _counter("stragglers", "Calls that were slow or lost.", "worker", stragglers)
        restarts = [((worker.id,), worker.restarts) for worker in workers]
        yield _counter("worker_restarts", "Times that a worker was replaced.", "worker", restarts)
        times = [((worker.id,), worker.service_times) for worker in workers]
        yield _histogram("service_time_seconds", "Calls.", "worker", times)
        states = [((state,), sum(worker.state == state for worker in workers)) for state in STATES]
        yield _gauge("workers", "Workers by state.", "state", [*states, (("lost",), status.workers_lost)])
        wanted = [((reason_label(status.scaling_reason),), status.workers_wanted)]
        yield _gauge("workers_wanted", "The size that the pool is to have, and why.", "reason", wanted)

    def _of_the_service(self) -> Iterator[Metric]:
        status = self.status
        versions = [((status.model_version,), 1)] if status.model_version else []
        yield _gauge("model_info", "1 for the version that is being served.", "model_version", versions)
        yield _value("ready", "1 if a request would be answered.", status.ready)
        yield _value("queue_depth", "Images that wait for a worker.", status.queue_depth)
        answered = status.counters.exact + status.counters.recovered
        cost = status.counters.evaluations / answered if answered else 0
        yield _value("evaluations_per_image", "Runs of the model for each image, since the start.", cost)
        yield _value(
            "audited_agreement",
            "How often recovered answers agree with exact ones; NaN until known.",
            status.audited_agreement,
        )
        yield _value(
            "on_time_share",
            "The share of deadlines that were met, since the start; NaN until known.",
            status.on_time_share,
        )
        times = [((r.name,), r.expected_ms / 1000) for r in status.reads if r.expected_ms is not None]
        yield _gauge("read_seconds", "A read's expected time for one image.", "read", times)
        audited = [((r.name,), r.audited_agreement) for r in status.reads if r.audited_agreement is not None]
        yield _gauge("read_agreement", "How often a read agrees with exact answers.", "read", audited)

    def _of_the_candidate(self) -> Iterator[Metric]:
        """These have no samples while there is no candidate."""
        candidates = [self.status.candidate] if self.status.candidate else []

        def rows(value: Callable[[CandidateStatus], float | None]) -> Rows:
            return [
                ((each.model_version,), found) for each in candidates if (found := value(each)) is not None
            ]

        label = "model_version"
        yield _counter(
            "candidate_compared", "Images that both models answered.", label, rows(lambda c: c.compared)
        )
        yield _gauge(
            "candidate_agreement",
            "The share with one label, or the mean cosine.",
            label,
            rows(lambda c: c.agreement),
        )
        yield _counter(
            "candidate_failed", "Images that only the served model answered.", label, rows(lambda c: c.failed)
        )
        yield _counter(
            "candidate_restarts", "Times that its workers were replaced.", label, rows(lambda c: c.restarts)
        )
        seconds = rows(lambda c: c.expected_ms and c.expected_ms / 1000)
        yield _gauge("candidate_read_seconds", "Its expected time for one image.", label, seconds)
        changes = [((c.served, c.candidate), c.images) for each in candidates for c in each.changes]
        yield _gauge(
            "candidate_changes",
            "Images with each of the commonest changes of label.",
            "served candidate",
            changes,
        )


def _value(name: str, meaning: str, value: float | None) -> Metric:
    """A gauge with no labels."""
    return _gauge(name, meaning, "", [((), nan if value is None else value)])


def _counter(name: str, meaning: str, labels: str, rows: Rows) -> Metric:
    return _filled(CounterMetricFamily(f"gcc_ray_{name}", meaning, labels=labels.split()), rows)


def _gauge(name: str, meaning: str, labels: str, rows: Rows) -> Metric:
    return _filled(GaugeMetricFamily(f"gcc_ray_{name}", meaning, labels=labels.split()), rows)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, rows: Rows) -> Metric:
    for key, value in rows:
        family.add_metric(list(map(str, key)), value)
    return family


def _histogram(
    name: str, meaning: str, labels: str, rows: Iterable[tuple[tuple[object, ...], Histogram]]
) -> Metric:
    family = HistogramMetricFamily(f"gcc_ray_{name}", meaning, labels=labels.split())
    for key, histogram in rows:
        buckets = list(zip(map(floatToGoString, BOUNDS), accumulate(histogram.counts), strict=True))
        family.add_metric(list(map(str, key)), buckets, histogram.seconds)
    return family
