"""Replays arrivals against an embedded service, coded and uncoded, at several loads."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle, takewhile
from math import ceil
from pathlib import Path
from time import perf_counter

import numpy as np

from gcc_ray.client import AsyncClient
from gcc_ray.codes.plan import code_in_force
from gcc_ray.codes.scoring import Scoring
from gcc_ray.config.settings import Settings
from gcc_ray.display import figures
from gcc_ray.errors import GCCRayError, OverloadedError
from gcc_ray.ray_runtime.startup import ray_runtime
from gcc_ray.timeouts import adjustable
from gcc_ray.tuning.arrivals import Arrivals
from gcc_ray.tuning.drill.freezing import (
    WAIT_FOR_ALL,
    agree,
    classes_to_compare,
    colour_of,
    deadline_for,
    embedded,
)
from gcc_ray.wire import Prediction

# The requests that are sent one by one, to find the idle service's median latency.
IDLE_REQUESTS = 20
# The least seconds for which the service is saturated, to find its capacity.
SATURATION = adjustable("SATURATION", 5)

Files = Sequence[Path]


@dataclass(frozen=True)
class Point:
    """One code's results at one load.

    - `load`: the rate of requests, over the uncoded service's capacity.
    - `on_time`, `refused`: shares of the requests.
    - `exact`, `agreement`: shares of the answers.
    """

    code: str
    load: float
    on_time: float
    refused: float
    exact: float
    agreement: float


@dataclass(frozen=True)
class Replay:
    """A replay's results.

    - `capacity`: the requests a second that the uncoded service can answer.
    - `deadline_ms`: the deadline that every request is held to.
    - `points`: the results of each code at each load.
    """

    capacity: float
    deadline_ms: float
    points: list[Point]


class _Caller:
    """Sends the same requests to one service after another, and compares the answers with the first one's."""

    def __init__(self, settings: Settings, requests: Sequence[Files], arrivals: Arrivals) -> None:
        self.capacity = self.deadline_ms = 0.0
        self._settings, self._requests, self._arrivals = settings, requests, arrivals
        self._truths: dict[Path, Prediction] = {}
        self._scoring = Scoring.SOFTMAX

    async def run(
        self, url: str, code: str, loads: Sequence[float], tell: Callable[[str], None]
    ) -> list[Point]:
        """Measures one service at each load. The first service is the uncoded one, whose capacity sets the scale."""
        size = len(self._requests[0])
        async with AsyncClient(url, self._settings.secret, retries=0, images_per_request=size) as client:
            self._scoring = Scoring((await client.status()).scoring)
            idle = [
                (await self._send(client, files, perf_counter()))[0]
                for files in self._requests[:IDLE_REQUESTS]
            ]
            if not self.capacity:
                self.deadline_ms = deadline_for(self._settings, idle)
                self.capacity = await self._saturate(client)
            points = []
            for load in loads:
                seconds = len(self._requests) / load / self.capacity
                tell(f"  {len(self._requests)} requests at a load of {load:g}, in {seconds:.0f} s")
                points.append(await self._offer(client, code, load))
            return points

    async def _saturate(self, client: AsyncClient) -> float:
        """Measures the service's capacity.

        Every request is sent at least once, which gives the plain model's classes too.
        """
        start, workers = perf_counter(), len((await client.status()).workers)
        numbered = enumerate(cycle(self._requests))
        queue = takewhile(
            lambda turn: turn[0] < len(self._requests) or perf_counter() < start + SATURATION, numbered
        )

        async def caller() -> int:
            answered = 0
            for _, files in queue:
                if isinstance(predictions := (await self._send(client, files, 0))[1], list):
                    self._truths |= {f: p for f, p in zip(files, predictions, strict=True) if p.top}
                    answered += 1
            return answered

        # More callers would share codewords, in which the same photo is computed only once.
        callers = ceil(2 * workers / len(self._requests[0]))
        answered = sum(await asyncio.gather(*(caller() for _ in range(callers))))
        if not self._truths:
            raise GCCRayError("the service could classify none of the images; `gcc-ray classify` says why")
        return answered / (perf_counter() - start)

    async def _offer(self, client: AsyncClient, code: str, load: float) -> Point:
        """Measures one load. Each request leaves at its time, whatever has become of the earlier ones."""
        moments = self._arrivals(len(self._requests), load * self.capacity, np.random.default_rng(0))
        start, tasks = perf_counter(), []
        for moment, files in zip(moments, self._requests, strict=True):
            await asyncio.sleep(start + moment - perf_counter())
            tasks.append(asyncio.create_task(self._send(client, files, start + moment)))
        replies = await asyncio.gather(*tasks)
        answers = [
            (p.exact, agree(self._scoring, p, self._truths[file]))
            for files, (_, predictions) in zip(self._requests, replies, strict=True)
            if isinstance(predictions, list)
            for file, p in zip(files, predictions, strict=True)
            if p.top and file in self._truths
        ]
        on_time = np.mean([isinstance(reply, list) and ms <= self.deadline_ms for ms, reply in replies])
        refused = np.mean([isinstance(reply, OverloadedError) for _, reply in replies])
        exact, agreement = np.mean(answers, axis=0) if answers else (0, 0)
        return Point(code, load, float(on_time), float(refused), float(exact), float(agreement))

    async def _send(
        self, client: AsyncClient, files: Files, due: float
    ) -> tuple[float, list[Prediction] | GCCRayError]:
        """Sends one request. Gives the milliseconds since it was due, and its predictions or its error."""
        reply: list[Prediction] | GCCRayError
        try:
            reply = await client.classify(files, classes_to_compare(self._scoring))
        except GCCRayError as error:
            reply = error
        return 1000 * (perf_counter() - due), reply


def run_replay(
    settings: Settings,
    requests: Sequence[Files],
    arrivals: Arrivals,
    loads: Sequence[float],
    tell: Callable[[str], None],
) -> Replay:
    caller, code = _Caller(settings, requests, arrivals), code_in_force(settings)[0].code
    with ray_runtime():
        with embedded(settings, WAIT_FOR_ALL, tell) as url:
            points = asyncio.run(caller.run(url, "uncoded", loads, tell))
        with embedded(settings, {"deadline_ms": caller.deadline_ms}, tell) as url:
            points += asyncio.run(caller.run(url, "hedging" if code == "uncoded" else code, loads, tell))
    return Replay(caller.capacity, caller.deadline_ms, points)


def plot_replay(replay: Replay, path: Path) -> None:
    figure, axes = figures.panels(1, 2)
    for code in dict.fromkeys(point.code for point in replay.points):
        points = [point for point in replay.points if point.code == code]
        loads, style = [point.load for point in points], {"color": colour_of(code), "marker": "o"}
        axes[0, 0].plot(loads, [point.on_time for point in points], label=code, **style)
        axes[0, 1].plot(loads, [point.agreement for point in points], **style)
    axes[0, 0].set(
        xlabel="load", ylabel=f"share of requests within {replay.deadline_ms:.0f} ms", ylim=(0, 1.03)
    )
    axes[0, 1].set(xlabel="load", ylabel="agreement with the uncoded model", ylim=(0.5, 1.015))
    figures.save(figure, path)
