"""Sends the same images to an embedded service, coded and uncoded, with and without a frozen worker."""

import os
import random
import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from threading import Timer
from time import perf_counter, sleep

import numpy as np

from gcc_ray.client import Client
from gcc_ray.codes.plan import code_in_force
from gcc_ray.codes.scoring import Scoring
from gcc_ray.config.settings import Settings
from gcc_ray.display import figures
from gcc_ray.ray_runtime.startup import ray_runtime
from gcc_ray.service.launch import running_service
from gcc_ray.wire import Prediction

# What a plain service does: send each image once, and wait for it.
WAIT_FOR_ALL = {"code": "uncoded", "plan": None, "twin": None, "hedge_budget": 0.0, "deadline_ms": 1e9}
# Unless a deadline is set, it is so many times the idle uncoded service's median latency.
DEADLINE_IN_MEDIANS = 2
# The requests that are sent before any is timed.
WARM_UP_REQUESTS = 8


@dataclass(frozen=True)
class Run:
    """The results of sending the requests once.

    - `code`: the service's code.
    - `frozen`: whether a worker was frozen during each request.
    - `scoring`: what the model's scores mean.
    - `milliseconds`: each request's latency, in the order sent.
    - `predictions`: each image's prediction, in the same order.
    """

    code: str
    frozen: bool
    scoring: Scoring
    milliseconds: list[float]
    predictions: list[Prediction]

    @property
    def title(self) -> str:
        return f"{self.code}, {'frozen' if self.frozen else 'healthy'}"

    def agreement(self, reference: "Run") -> float:
        """The share of predictions that agree with the reference's, among the images that it could classify."""
        pairs = [(a, b) for a, b in zip(self.predictions, reference.predictions, strict=True) if b.top]
        return sum(agree(self.scoring, a, b) for a, b in pairs) / max(len(pairs), 1)


def classes_to_compare(scoring: Scoring) -> int:
    """How many classes a prediction must have for `agree`."""
    return 100 if scoring == Scoring.SIGMOID else 2


def agree(scoring: Scoring, given: Prediction, exact: Prediction) -> bool:
    """Whether a prediction agrees with the exact one."""
    tops = [{score.index: score.score for score in prediction.top} for prediction in (given, exact)]
    rows = np.array([[top.get(index, -np.inf) for index in tops[0] | tops[1]] for top in tops])
    return all(tops) and bool(scoring.agree(*rows))


@contextmanager
def frozen(pid: int, seconds: float) -> Iterator[None]:
    """Stops a process on this machine until the block ends, or for `seconds` at most."""

    def send(number: int) -> None:
        with suppress(ProcessLookupError):
            os.kill(pid, number)

    thaw = Timer(seconds, send, [signal.SIGCONT])
    send(signal.SIGSTOP)
    thaw.start()
    try:
        yield
    finally:
        thaw.cancel()
        send(signal.SIGCONT)


def run_drill(
    settings: Settings, requests: Sequence[Sequence[Path]], freeze_s: float, tell: Callable[[str], None]
) -> tuple[list[Run], float]:
    """Runs the drill. Gives its four runs, with the uncoded ones first, and the deadline that they had."""
    code = code_in_force(settings)[0].code
    with ray_runtime():
        with embedded(settings, WAIT_FOR_ALL, tell) as url:
            uncoded = _healthy_and_frozen(url, settings, "uncoded", requests, freeze_s)
        deadline_ms = deadline_for(settings, uncoded[0].milliseconds)
        with embedded(settings, {"deadline_ms": deadline_ms}, tell) as url:
            return uncoded + _healthy_and_frozen(url, settings, code, requests, freeze_s), deadline_ms


@contextmanager
def embedded(settings: Settings, changes: Mapping[str, object], tell: Callable[[str], None]) -> Iterator[str]:
    """Runs a service for the length of the block, and gives its URL."""
    settings = settings.model_copy(update={"port": 0, "address": None, **changes})
    tell(f"With --code {code_in_force(settings)[0].code}:")
    with running_service(settings) as service:
        yield service.url


def deadline_for(settings: Settings, idle_milliseconds: Sequence[float]) -> float:
    if settings.deadline_ms is not None:
        return settings.deadline_ms
    return DEADLINE_IN_MEDIANS * median(idle_milliseconds)


def colour_of(code: str) -> str:
    return {name.lower(): colour for name, colour in figures.COLOURS.items()}[code]


def _healthy_and_frozen(
    url: str, settings: Settings, code: str, requests: Sequence[Sequence[Path]], freeze_s: float
) -> list[Run]:
    with Client(url, settings.secret) as client:
        scoring, rng = Scoring(client.status().scoring), random.Random(0)
        runs = [Run(code, False, scoring, [], []), Run(code, True, scoring, [], [])]
        for files in requests[:WARM_UP_REQUESTS]:
            client.classify(files, exact=True)
        for run in runs:
            for files in requests:
                pids = [worker.pid for worker in client.status().workers if worker.pid]
                with frozen(rng.choice(pids), freeze_s) if run.frozen else nullcontext():
                    start = perf_counter()
                    run.predictions.extend(client.classify(files, classes_to_compare(scoring)))
                    run.milliseconds.append(1000 * (perf_counter() - start))
                sleep(median(runs[0].milliseconds) / 1000)  # The thawed worker finishes what it holds.
    return runs


def plot_drill(runs: Sequence[Run], path: Path) -> None:
    figure, axes = figures.panels(1, 2)
    for run in runs:
        colour = colour_of(run.code)
        axes[0, 0].ecdf(
            run.milliseconds, color=colour, linestyle="--" if run.frozen else "-", label=run.title
        )
        hatch = "/" if run.frozen else ""
        bar = axes[0, 1].bar(run.title.replace(", ", "\n"), run.agreement(runs[0]), color=colour, hatch=hatch)
        axes[0, 1].bar_label(bar, fmt="{:.0%}")
    axes[0, 0].set(xscale="log", xlabel="latency (ms)", ylabel="share of requests answered")
    axes[0, 1].set(ylabel="agreement with the uncoded model", ylim=(0, 1.1))
    figures.save(figure, path)
